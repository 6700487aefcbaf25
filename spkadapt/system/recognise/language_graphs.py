"""A system's WFST decoding graph for another language model."""

import logging
import os
import tempfile
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.extra_words import ExtendedLang
from spkadapt.graph.lang import Lang
from spkadapt.io.files.cache import read_cached
from spkadapt.io.files.streams import Location, read_bytes
from spkadapt.io.files.text import write_lines
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import load_mapped
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.system.directory.graph_cache import build_graph, digest_of
from spkadapt.system.directory.system import System

log = logging.getLogger("spkadapt")
MAX_NGRAMS = 300_000  # Above unigrams, in the graph of a language model. The others count by rescoring.
_CACHE_VERSION = 1


def graph_of_model(system: System, lang: Lang, model: Location, max_ngrams: int = MAX_NGRAMS) -> SearchGraph:
    """The graph of a language model over `lang`, which has the system's phones. It is cached."""
    if not os.path.isfile(model):  # A pipe can be read only once.
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(read_bytes(model))
            copy.flush()
            return graph_of_model(system, lang, Path(copy.name), max_ngrams)
    penalty = system.settings.search.word_ins_penalty
    extra = lang.entries if isinstance(lang, ExtendedLang) else []

    def grammars() -> tuple[Fst, Fst | None]:
        ngrams = read_arpa(model, lang.words)
        pruned = prune(ngrams, max_ngrams)
        return grammar_fst(pruned), None if pruned is ngrams else grammar_fst(ngrams)

    def build(folder: Path) -> None:
        log.info("building a graph for these words; it is kept for the next time")
        first_pass = build_graph(folder, lang, system.acoustics, penalty, grammars)
        unused = np.setdiff1d(getattr(lang, "listed", []), first_pass.olabels).tolist()
        write_lines(folder / "unused", lang.words.spell(unused))

    def mapped(folder: Path) -> SearchGraph:
        graph = SearchGraph.from_cache(folder / "graph", penalty)
        if (folder / "rescoring").exists():
            graph.rescoring = load_mapped(folder / "rescoring", Rescoring)
        if unused := read_bytes(folder / "unused").decode().split():
            log.warning(
                "%d extra word(s) are not in the language model, and so are never recognised: %s",
                len(unused),
                " ".join(unused[:5]),
            )
        return graph

    names = "tree", "final.mdl", "lang/words.txt", "lang/L_disambig.fst"
    files = Path(model), *(system.directory / name for name in names)
    digest = digest_of(f"{spkadapt.__version__} {_CACHE_VERSION} model {max_ngrams} {extra}", files)
    return read_cached(f"custom-graph-{digest}", build, mapped)
