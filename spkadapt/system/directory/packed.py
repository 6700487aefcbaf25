"""Packed systems, such as `english`: a compact model whose lexicon and graph are built on first use.

The dictionary and the trigram are PocketSphinx's. docs/formats.md lists the files.
"""

import logging
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import spkadapt
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.graph import pocketsphinx_data
from spkadapt.graph.lang import Lang, LangOptions
from spkadapt.graph.lexicon import Pronunciation, read_lexicon
from spkadapt.graph.phone_tables import make_lang_on_table
from spkadapt.io.files.cache import cached_directory, read_cached
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import load, load_mapped, stored
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.system.directory.grammars import read_grammars
from spkadapt.system.directory.graph_cache import build_graph, digest_of
from spkadapt.system.directory.settings import Settings
from spkadapt.train.em import Acoustics

log = logging.getLogger("spkadapt")
PACKAGED = Path(spkadapt.__file__).parent / "packaged"
MODEL_FILES = "system.json", "front-end", "tree", "final.mdl"
_CACHE_VERSION = 1  # Of how the lexicon and the graph are built and laid out.


@stored("packing")
@dataclass(frozen=True)
class Packing(Options):
    """How a packed system's lexicon and graph are built."""

    max_ngrams: int = option(
        300_000, "N-grams above unigrams in the graph. The others count by rescoring.", low=1
    )
    sil_prob: float = option(0.5, "Probability of silence between words.", low=0, high=0.99)


def is_packaged(name: str | os.PathLike[str]) -> bool:
    """Whether a system of this very name comes with the package."""
    return PACKAGED.is_dir() and os.fspath(name) in os.listdir(PACKAGED)


def find_packed(name: str | os.PathLike[str]) -> "Packed | None":
    """The packed system in a directory or, if there is no such directory, the packaged one of that name."""
    folder = PACKAGED / name if not os.path.isdir(name) and is_packaged(name) else Path(name)
    return Packed(folder) if (folder / "packing").is_file() else None


def amended(dictionary: list[Pronunciation], amendments: list[Pronunciation]) -> list[Pronunciation]:
    """A dictionary in which the words of `amendments` have those pronunciations instead."""
    words = {entry.word for entry in amendments}
    return sorted([*(entry for entry in dictionary if entry.word not in words), *amendments])


class Packed:
    """Builds what a packed system lacks into the user's cache, under digests of all that it is made from."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.resolve().name
        self.packing = load(folder / "packing", Packing)

    @once
    def _lang_digest(self) -> str:
        files = [self.folder / name for name in ("packing", "lexicon.txt", "phones.txt")]
        return digest_of(
            f"{spkadapt.__version__} {_CACHE_VERSION}", [*files, pocketsphinx_data.dictionary_path()]
        )

    @once
    def directory(self) -> Path:
        """A system directory with everything but the graph."""
        bases = sorted(path.relative_to(self.folder) for path in self.folder.glob("bases/[!.]*"))
        names = [*MODEL_FILES, *map(str, bases)]

        def unpack(new: Path) -> None:
            log.info("unpacking %s and building its lexicon; this happens once", self.name)
            pocketsphinx_data.warn_if_different()
            (new / "bases").mkdir()
            for name in names:
                shutil.copyfile(self.folder / name, new / name)
            dictionary = read_lexicon(pocketsphinx_data.dictionary_path())
            lexicon = amended(dictionary, read_lexicon(self.folder / "lexicon.txt"))
            options = LangOptions(sil_prob=self.packing.sil_prob)
            make_lang_on_table(lexicon, self.folder / "phones.txt", new / "lang", options)

        digest = digest_of(" ".join([self._lang_digest, *names]), (self.folder / name for name in names))
        return cached_directory(f"{self.name}-system-{digest}", unpack)

    def search_graph(self, lang: Lang, acoustics: Acoustics, word_penalty: float) -> SearchGraph:
        """The graph with its rescoring, mapped into memory. A damaged one is built again."""

        def grammars() -> tuple[Fst, Fst]:
            rescoring = self.grammars(lang)
            return rescoring.first_pass, rescoring.whole

        def build(new: Path) -> None:
            log.info("building the graph of %s; this happens once", self.name)
            # With the stored insertion penalty: any other changes every page of the mapping.
            penalty = Settings.read(self.folder / "system.json").search.word_ins_penalty
            build_graph(new, lang, acoustics, penalty, grammars)

        def mapped(folder: Path) -> SearchGraph:
            graph = SearchGraph.from_cache(folder / "graph", word_penalty)
            graph.rescoring = load_mapped(folder / "rescoring", Rescoring)
            return graph

        files = self.folder / "tree", self.folder / "final.mdl", pocketsphinx_data.trigram_path()
        name = f"{self.name}-graph-{digest_of(self._lang_digest, files)}"
        return read_cached(name, build, mapped)

    def grammars(self, lang: Lang) -> Rescoring:
        """The trigram, pruned and whole. A user can do nothing about words that its dictionary lacks."""
        return read_grammars(pocketsphinx_data.trigram_path(), lang, self.packing.max_ngrams, warns=False)
