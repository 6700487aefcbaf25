"""Making a packed system from a trained one."""

import shutil
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.graph import pocketsphinx_data
from spkadapt.graph.lexicon import Pronunciation, read_lexicon
from spkadapt.graph.pronunciations import write_lexicon
from spkadapt.io.files.directories import new_directory
from spkadapt.io.store.container import save
from spkadapt.methods import registry
from spkadapt.system.directory.packed import MODEL_FILES, Packing, amended
from spkadapt.system.directory.system import System


def pack(system: System, lexicon: list[Pronunciation], packing: Packing, directory: Path) -> None:
    """Write a system's model and the bases of its plan compactly. Profiles of the original do not fit it.

    Of `lexicon`, which has the words of PocketSphinx's dictionary, only what differs from that is kept.
    """
    require(not system.compensation, "a system that carries a noise method cannot be packed")
    dictionary = read_lexicon(pocketsphinx_data.dictionary_path())
    changed = {entry.word for entry in set(lexicon) ^ set(dictionary)}
    amendments = [entry for entry in lexicon if entry.word in changed]
    require(
        amended(dictionary, amendments) == sorted(lexicon),
        "a packed system has PocketSphinx's dictionary, but this lexicon lacks some of its words",
    )
    unknown = {phone for entry in lexicon for phone in entry.phones}
    unknown -= set(map(system.lang.plain_phone, system.lang.topology.hmm_of))
    require(not unknown, f"the lexicon has phones that the model lacks: {' '.join(sorted(unknown))}")
    with new_directory(directory, "packed-system") as new:
        for name in MODEL_FILES:
            shutil.copyfile(system.directory / name, new / name)
        save(new / "final.mdl", system.acoustics.model, compact=True)
        save(new / "front-end", system.acoustics.front_end, compact=True)
        _pack_bases(system, System(new))
        shutil.copyfile(system.lang.directory / "phones.txt", new / "phones.txt")
        # A lexicon cannot be empty, so one word stands for no amendments.
        write_lexicon(new / "lexicon.txt", amendments or [e for e in lexicon if e.word == lexicon[0].word])
        save(new / "packing", packing)


def _pack_bases(source: System, target: System) -> None:
    for choice in source.settings.plan:
        entries = registry.entries_of(choice.method)
        for count, step in enumerate(source.chain(choice.method).steps, 1):
            path = target.basis_path(entries[:count])
            if step.basis is not None and path and not path.exists():
                target.add_basis(entries[:count], step.basis, compact=True)
