"""The system directory: all that `enrol` and `transcribe` need. It names no file outside itself."""

import hashlib
import os
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.bases import StoredBasis
from spkadapt.adapt.chain import Chain, Step, objection
from spkadapt.adapt.method import Input, Method, Part
from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import once
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.files.directories import amending, check_replaceable, copy_files, new_directory
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.files.targets import check_directory_target
from spkadapt.io.fst.transducer import Fst, read_fst, write_fst
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.io.store.container import fingerprint, load, load_mapped, save
from spkadapt.methods import registry
from spkadapt.methods.entry import Entry
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.files import read_model, write_model
from spkadapt.model.tree import read_tree, write_tree
from spkadapt.search.align import RECIPE_ALIGNMENT, AlignOptions
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.system.directory.packed import find_packed, is_packaged
from spkadapt.system.directory.reference import Reference
from spkadapt.system.directory.settings import Choice, Settings, first_plan, plan_fault
from spkadapt.train.em import Acoustics


class System:
    """A trained recogniser: front end, acoustic model, lexicon, decoding graph and adaptation bases.

    Its parts are read when they are first needed, so keep the object. Threads may share it.

    Args:
        directory: A system directory, a packed system, or `english`, which comes with the package.
        settings: Settings in place of those in its system.json.

    Example:
        >>> system = spkadapt.System("system")
        >>> system.has_graph
        True
    """

    def __init__(self, directory: str | os.PathLike[str], settings: Settings | None = None) -> None:
        self._name, self.packed = os.fspath(directory), find_packed(directory)
        self.directory = self.packed.directory if self.packed else Path(directory)
        exists = (self.directory / "system.json").is_file()
        require(
            exists,
            f"{directory} is not a system directory (no system.json); "
            + (
                "this folder hides the packaged system of that name, so rename it or work elsewhere"
                if is_packaged(directory)
                else "a recipe or import-kaldi makes one"
            ),
        )
        self.settings = settings or Settings.read(self.directory / "system.json")
        self._bases: dict[str, StoredBasis] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> tuple[Path, Settings, dict[str, Any]]:
        """A pickle names the directory, and leaves out all that can be read from it again."""
        added = {
            name: value
            for name, value in vars(self).items()
            if name not in ("packed", "directory", "settings", "_bases", "_lock")
            and not isinstance(getattr(System, name, None), once)
        }
        lang = vars(self).get("lang")
        if lang is not None and type(lang) is not Lang:  # It has more words than its files.
            added["lang"] = lang
        return (self.packed.folder if self.packed else self.directory).absolute(), self.settings, added

    def __setstate__(self, state: tuple[Path, Settings, dict[str, Any]]) -> None:
        directory, settings, added = state
        System.__init__(self, directory, settings)
        for name, value in added.items():
            setattr(self, name, value)

    @staticmethod
    def load(directory: str | os.PathLike[str]) -> "System":
        """Open a system.

        Args:
            directory: A system directory, or `english` for the packaged system if no folder has that name.

        Returns:
            The `System`, for `enrol`, `transcribe`, `align` or a `Listener`.

        Example:
            >>> spkadapt.System.load("system").directory.name
            'system'
        """
        return System(directory)

    @staticmethod
    def create(
        directory: Path,
        acoustics: Acoustics,
        lang: Lang,
        graph: Fst | None = None,
        settings: Settings | None = None,
        bases: Mapping[str, Any] | None = None,
    ) -> "System":
        """Write a new system. Without a graph it can align and train, but not decode."""
        with new_directory(directory, "system") as new:
            save(new / "front-end", acoustics.front_end)
            if acoustics.front_end.projection is not None:
                write_matrix(new / "final.mat", acoustics.front_end.projection)
            write_tree(new / "tree", acoustics.tree)
            write_model(new / "final.mdl", acoustics.model)
            lang.copy_to(new / "lang")
            if graph:
                write_fst(new / "HCLG.fst", graph)
            (settings or Settings()).write(new / "system.json")
            for name, basis in (bases or {}).items():
                System(new).add_basis(registry.entries_of(name), basis)
        return System(directory)

    @staticmethod
    def check_target(directory: Path) -> None:
        """Refuse a name that `create` would, before long work is done."""
        check_replaceable(directory, "system")

    def check_changeable(self) -> None:
        """Refuse a packed system, whose directory is only a cache, and one that is read-only."""
        require(
            not self.packed,
            f"{self._name} is packed, and cannot be changed; 'spkadapt copy-system {self._name} DIR' "
            "makes a copy that can",
        )
        check_directory_target(self.directory)

    def copy(
        self,
        directory: Path,
        graph: Fst | None = None,
        settings: Settings | None = None,
        lang: Lang | None = None,
        compensation: Step | None = None,
        model: AcousticModel | None = None,
        rescoring: Rescoring | None = None,
    ) -> "System":
        """A copy with other parts. Profiles stay valid unless `model` changes, which drops the bases.

        A new `graph` is rescored only by the `rescoring` that comes with it.
        """
        if self.packed and not graph:
            graph, rescoring = self.read_graph(), self.search_graph.rescoring
        settings = settings or self.settings
        lost_bases = model and (self.directory / "bases").exists()
        if compensation and (lost_bases or plan_fault(settings.plan, compensation)):
            settings = replace(settings, plan=[])
        with new_directory(directory, "system") as new:
            replaced = {"lang": lang, "bases": model, "rescoring": graph}
            copy_files(self.directory, new, *(name for name, part in replaced.items() if part))
            settings.write(new / "system.json")
            if lang:
                lang.copy_to(new / "lang")
            if graph:
                write_fst(new / "HCLG.fst", graph)
            if rescoring:
                save(new / "rescoring", rescoring, mappable=True)
            if model:
                write_model(new / "final.mdl", model)
            if compensation:
                compensation.method.start(self.unadapted, compensation.basis)
                save(new / "compensation", compensation)
        return System(directory)

    @once
    def acoustics(self) -> Acoustics:
        """The front end, the tree and the unadapted model."""
        front_end = load(self.directory / "front-end", FrontEnd)
        return Acoustics(
            front_end, read_tree(self.directory / "tree"), read_model(self.directory / "final.mdl")
        )

    @once
    def unadapted(self) -> Adapted:
        """The model that every chain starts from."""
        return Adapted.of(self.acoustics.model, self.acoustics.front_end)

    @once
    def reference(self) -> Reference:
        """What the training speech was like."""
        return Reference.of(self.acoustics.model, self.acoustics.front_end, self.lang.silence_phones)

    @once
    def lang(self) -> Lang:
        """The lexicon and its symbols."""
        return Lang(self.directory / "lang")

    @property
    def has_graph(self) -> bool:
        """Whether it can decode, and not only align."""
        return bool(self.packed) or (self.directory / "HCLG.fst").exists()

    def read_graph(self) -> Fst:
        """HCLG, as it is stored."""
        if self.packed:
            return self.packed.search_graph(self.lang, self.acoustics, 0.0).to_fst()
        require(
            (self.directory / "HCLG.fst").exists(),
            f"{self.directory} has no graph yet; make-system adds one, or give --lm or --phrases",
        )
        return read_fst(self.directory / "HCLG.fst")

    @once
    def search_graph(self) -> SearchGraph:
        """HCLG, laid out for the decoder, with the system's rescoring if it has one."""
        transitions, penalty = self.acoustics.model.transitions, self.settings.search.word_ins_penalty
        if self.packed:
            return self.packed.search_graph(self.lang, self.acoustics, penalty)
        graph = SearchGraph(self.read_graph(), transitions, word_penalty=penalty)
        if (self.directory / "rescoring").exists():
            graph.rescoring = load_mapped(self.directory / "rescoring", Rescoring)
        return graph

    @property
    def alignment(self) -> AlignOptions:
        """The scales and beams of forced alignment."""
        return replace(RECIPE_ALIGNMENT, acoustic_scale=self.settings.thresholds.alignment_scale)

    @once
    def graph_compiler(self) -> GraphCompiler:
        """The compiler of graphs for aligning transcripts, with their transition costs."""
        scales = RECIPE_ALIGNMENT.transition_scale, RECIPE_ALIGNMENT.self_loop_scale
        return GraphCompiler(
            self.acoustics.tree, self.acoustics.model.transitions, self.lang.lexicon, *scales
        )

    @once
    def compensation(self) -> Step | None:
        """The noise method that follows every chain, if the system carries one."""
        path = self.directory / "compensation"
        if not path.exists():
            return None
        step = load(path, Step, *registry.stored_classes())
        fits = step.method.needs is Input.UTTERANCES and isinstance(
            step.basis, step.method.basis_type or object
        )
        require(fits, f"{path} does not hold a noise method with its basis")
        return step

    @property
    def moves_gaussians(self) -> bool:
        """Whether its noise method fits the Gaussians to each utterance's noise and channel."""
        return self.compensation is not None and Part.GAUSSIANS in self.compensation.method.changes

    def carried(self, kind: type[Method]) -> Step:
        """The system's noise method, which must be of this kind."""
        step = self.compensation
        maker = next(entry.name for entry in registry.ENTRIES.values() if type(entry.method) is kind)
        if step is None or type(step.method) is not kind:
            raise InputError(
                f"{self.directory} does not carry {kind.title}; {maker}-train makes a system that does"
            )
        return step

    def chain_for(self, seconds: float) -> str:
        """The chain that the plan names for this much speech."""
        plan: Sequence[Choice] = self.settings.plan
        if not plan and self.compensation:
            plan = first_plan(registry.PLANS_WITHOUT_BASES, self.compensation)
        reached = [choice for choice in plan if choice.seconds <= seconds]
        return max(reached, key=lambda choice: choice.seconds).method if reached else "si"

    @once
    def _model_identity(self) -> str:
        """From the files' bytes, so that it outlives any change in how they are parsed."""
        return _digest(*(read_bytes(self.directory / name) for name in ("front-end", "final.mdl")))

    def basis_path(self, entries: Sequence[Entry]) -> Path | None:
        """Where the basis of the last of these methods lies. It is learnt on what the earlier ones leave."""
        *earlier, last = entries
        name = "+".join([*(entry.name for entry in earlier), last.basis_name])
        return self.directory / "bases" / name if last.trainer else None

    def _basis(self, entries: list[Entry], parent: str) -> StoredBasis | None:
        path, method, name = self.basis_path(entries), entries[-1].method, registry.chain_name(entries)
        remedy = f"run 'spkadapt learn-bases --method={name} DATA {self.directory}'"
        if self.packed:
            remedy = f"run 'spkadapt copy-system {self._name} DIR', and learn-bases --method={name} on that"
        if path is None or method.basis_type is None:
            return None
        if not path.exists():
            fault = registry.stacking_fault(entries, self.compensation)
            require(not method.needs_basis, fault or f"the system has no basis for {name}; {remedy}")
            return None
        with self._lock:
            if path.name not in self._bases:
                self._bases[path.name] = load(path, StoredBasis, method.basis_type)
            basis = self._bases[path.name]
        fits = basis.parent == parent and isinstance(basis.value, method.basis_type)
        require(fits, f"{path} was learnt for another model or other bases; remove it and {remedy}")
        return basis

    def check_methods(self, entries: Sequence[Entry]) -> None:
        """Refuse a method that asks for what the system's features cannot give."""
        for entry in entries:
            self.acoustics.front_end.source.require(entry.method.asks, entry.name)

    def chain(self, name: str) -> Chain:
        """Methods joined by `+`, with this system's settings and bases. Its noise method must fit on."""
        entries, steps, identity = registry.entries_of(name), [], self._model_identity
        self.check_methods(entries)
        for count, entry in enumerate(entries, 1):
            basis = self._basis(entries[:count], identity)
            steps.append(Step(entry.name, self.settings.method(entry.name), basis and basis.value))
            identity = _digest(identity.encode(), basis.identity.encode()) if basis else identity
        reason = objection([*steps, self.compensation] if self.compensation else steps)
        require(not reason, reason)
        return Chain(self.unadapted, steps, identity)

    def identity(self, chain: str) -> str:
        """A digest of all that parameters of this chain depend on."""
        return self.chain(chain).identity

    def add_basis(self, entries: Sequence[Entry], value: Any, compact: bool = False) -> None:
        """Keep the basis of the last of these methods, and free the memory of those that were read."""
        self.check_changeable()
        path = self.basis_path(entries)
        assert path is not None
        path.parent.mkdir(exist_ok=True)
        parent = self.identity(registry.chain_name(entries[:-1]))
        with amending(self.directory, "system", path):
            save(path, StoredBasis(value, fingerprint(value), parent), compact=compact)
        self._bases = {}


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
