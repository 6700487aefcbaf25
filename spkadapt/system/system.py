"""The system directory: all that `enrol` and `transcribe` need. It names no file outside itself."""

import contextlib
import hashlib
import os
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.bases import StoredBasis
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.chain import Chain, Step
from spkadapt.compensate.compensation import Compensation
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.fst import Fst, read_fst, write_fst
from spkadapt.io.matrix import write_matrix
from spkadapt.io.store import fingerprint, load, save
from spkadapt.io.streams import check_replaceable, new_directory, read_bytes
from spkadapt.methods.registry import basis_of, method_names
from spkadapt.model.files import read_model, write_model
from spkadapt.model.tree import read_tree, write_tree
from spkadapt.search.align import RECIPE_ALIGNMENT
from spkadapt.search.layout import SearchGraph
from spkadapt.system.settings import Settings
from spkadapt.train.em import Acoustics


class System:
    """A trained recogniser in a directory. Its parts are read when first needed."""

    def __init__(self, directory: str | os.PathLike[str], settings: Settings | None = None) -> None:
        self.directory = Path(directory)
        found = (self.directory / "system.json").is_file()
        require(
            found,
            f"{directory} is not a system directory (no system.json); a recipe or import-kaldi makes one",
        )
        self.settings = settings or Settings.read(self.directory / "system.json")
        self._bases: dict[str, StoredBasis] = {}
        self._lock = threading.Lock()

    @staticmethod
    def load(directory: str | os.PathLike[str]) -> "System":
        """Open a system directory."""
        return System(directory)

    @staticmethod
    def create(
        directory: Path,
        acoustics: Acoustics,
        lang: Lang,
        graph: Fst | None = None,
        settings: Settings | None = None,
        compensation: Compensation | None = None,
        sat: Canonical | None = None,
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
            if compensation:
                save(new / "compensation", compensation)
            (settings or Settings()).write(new / "system.json")
            if sat:
                System(new).add_basis(["sat"], sat)
        return System(directory)

    @staticmethod
    def check_target(directory: Path) -> None:
        """Refuse a name that `create` would, before long work is done."""
        check_replaceable(directory, "system")

    def copy(
        self,
        directory: Path,
        graph: Fst | None = None,
        settings: Settings | None = None,
        lang: Lang | None = None,
    ) -> "System":
        """The same model and bases, so the same profiles, with another graph, settings or vocabulary."""
        with self.copying(directory, settings, *(["lang"] if lang else [])) as new:
            if lang:
                lang.copy_to(new / "lang")
            if graph:
                write_fst(new / "HCLG.fst", graph)
        return System(directory)

    @contextlib.contextmanager
    def copying(self, directory: Path, settings: Settings | None, *left_out: str) -> Iterator[Path]:
        """A copy to add files to, which appears when the block ends."""
        with new_directory(directory, "system") as new:
            ignore = shutil.ignore_patterns(".*", *left_out)
            shutil.copytree(
                self.directory, new, ignore=ignore, copy_function=shutil.copyfile, dirs_exist_ok=True
            )
            (settings or self.settings).write(new / "system.json")
            yield new

    @once
    def acoustics(self) -> Acoustics:
        front_end = load(self.directory / "front-end", FrontEnd)
        return Acoustics(
            front_end, read_tree(self.directory / "tree"), read_model(self.directory / "final.mdl")
        )

    @once
    def unadapted(self) -> Adapted:
        return Adapted(self.acoustics.model)

    @once
    def lang(self) -> Lang:
        return Lang(self.directory / "lang")

    def read_graph(self) -> Fst:
        require(
            (self.directory / "HCLG.fst").exists(), f"{self.directory} has no graph yet; make-system adds one"
        )
        return read_fst(self.directory / "HCLG.fst")

    @once
    def search_graph(self) -> SearchGraph:
        transitions, penalty = self.acoustics.model.transitions, self.settings.search.word_ins_penalty
        return SearchGraph(self.read_graph(), transitions, word_penalty=penalty)

    @once
    def graph_compiler(self) -> GraphCompiler:
        """Of graphs for aligning transcripts, with their transition costs."""
        scales = RECIPE_ALIGNMENT.transition_scale, RECIPE_ALIGNMENT.self_loop_scale
        return GraphCompiler(
            self.acoustics.tree, self.acoustics.model.transitions, self.lang.lexicon, *scales
        )

    @once
    def compensation(self) -> Compensation | None:
        if not (self.directory / "compensation").exists():
            return None
        from spkadapt.compensate import kinds  # noqa: F401  (registers the stored classes)

        return load(self.directory / "compensation", Compensation)  # type: ignore[type-abstract]

    @once
    def _model_identity(self) -> str:
        """From the files' bytes, so that it outlives any change in how they are parsed."""
        return _digest(*(read_bytes(self.directory / name) for name in ("front-end", "final.mdl")))

    def basis_path(self, names: list[str]) -> Path | None:
        """Where the basis of the last of these methods lies. It is learnt on what the earlier ones leave."""
        own = basis_of(names[-1])
        return self.directory / "bases" / "+".join([*names[:-1], own]) if own else None

    def _basis(self, names: list[str], parent: str) -> StoredBasis | None:
        path, method = self.basis_path(names), self.settings.method(names[-1])
        remedy = f"run 'spkadapt learn-bases --method={'+'.join(names)} DATA {self.directory}'"
        if path is None or not path.exists():
            require(not method.needs_basis, f"the system has no basis for {'+'.join(names)}; {remedy}")
            return None
        with self._lock:
            if path.name not in self._bases:
                self._bases[path.name] = load(path, StoredBasis)
        basis = self._bases[path.name]
        fits = basis.parent == parent and isinstance(basis.value, method.basis_type or ())
        require(fits, f"{path} was learnt for another model or other bases; remove it and {remedy}")
        return basis

    def _resolve(self, chain: str) -> tuple[list[Step], str]:
        names, steps, identity = method_names(chain), [], self._model_identity
        for count, name in enumerate(names, 1):
            basis = self._basis(names[:count], identity)
            steps.append(Step(name, self.settings.method(name), basis and basis.value))
            identity = _digest(identity.encode(), basis.identity.encode()) if basis else identity
        return steps, identity

    def chain(self, name: str) -> Chain:
        """Methods such as `sat+fmllr`, with this system's settings and bases."""
        return Chain(self.unadapted, self._resolve(name)[0])

    def identity(self, chain: str) -> str:
        """A digest of all that parameters of this chain depend on."""
        return self._resolve(chain)[1]

    def add_basis(self, names: list[str], value: Any) -> None:
        path = self.basis_path(names)
        assert path is not None
        path.parent.mkdir(exist_ok=True)
        save(path, StoredBasis(value, fingerprint(value), self.identity("+".join(names[:-1]) or "si")))
        self._bases.pop(path.name, None)

    def forget_bases(self) -> None:
        """Free their memory."""
        self._bases = {}


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
