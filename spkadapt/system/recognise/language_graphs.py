"""A system's WFST decoding graph for another language model, or with extra words."""

import logging
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.extra_words import ExtendedLang, with_arcs
from spkadapt.graph.lang import Lang
from spkadapt.graph.networks import Network
from spkadapt.io.files.cache import read_cached
from spkadapt.io.files.streams import Location, read_bytes
from spkadapt.io.files.text import write_lines
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import load_mapped
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.system.directory.graph_cache import Grammars, build_graph, digest_of
from spkadapt.system.directory.system import System

log = logging.getLogger("spkadapt")
MAX_NGRAMS = 300_000  # Above unigrams, in the graph of a language model. The others count by rescoring.
_CACHE_VERSION = 1
_WORD_COST = math.log(1e4)  # An extra word is at least as likely as a fairly common one,
_SHARE = 0.1  # unless all of them together would then be more likely than this.


def graph_of_model(system: System, lang: Lang, model: Location, max_ngrams: int = MAX_NGRAMS) -> SearchGraph:
    """The graph of a language model over `lang`, which has the system's phones. It is cached."""
    if not os.path.isfile(model):  # A pipe can be read only once.
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(read_bytes(model))
            copy.flush()
            return graph_of_model(system, lang, Path(copy.name), max_ngrams)

    def grammars() -> tuple[Fst, Fst | None]:
        ngrams = read_arpa(model, lang.words)
        pruned = prune(ngrams, max_ngrams)
        return grammar_fst(pruned), None if pruned is ngrams else grammar_fst(ngrams)

    return _cached(system, lang, Path(model), f"model {max_ngrams}", grammars)


def graph_with_words(
    system: System, lang: ExtendedLang, source: Path, read_grammars: Callable[[], Rescoring]
) -> SearchGraph:
    """The graph of the system's own grammars, which come from `source`, with unigrams for the extra words."""

    def grammars() -> tuple[Fst, Fst | None]:
        rescoring = read_grammars()
        return _with_unigrams(rescoring.first_pass, lang.listed), _with_unigrams(rescoring.whole, lang.listed)

    return _cached(system, lang, source, "words", grammars)


def grafted_graph(system: System, lang: ExtendedLang) -> SearchGraph:
    """For a system that keeps no grammar: extra words may end one of its sentences and start another."""
    graph, acoustics, silence = system.read_graph(), system.acoustics, lang.optional_silence
    network = Network(acoustics.tree, acoustics.model.transitions, silence)
    # Ending a sentence and starting one already costs about half of what a word does.
    cost, end = math.log(len(lang.listed) * len(lang.words.ids)) / 2, network.new_state()
    for word in lang.listed:
        for phones in lang.lexicon.pronunciations(word, silence):
            network.add(0, end, phones, word)
    network.add(end, end, [silence], cost=math.log(2))
    network.add(end, 0, cost=2 * cost)
    network.finals[end] = 0.0
    words, first = network.compile(), len(graph.finals)
    before, after = (np.flatnonzero(np.isfinite(fst.finals)) for fst in (graph, words))
    columns = (
        [words.sources + first, words.targets + first, words.ilabels, words.olabels, words.weights],
        [before, 0 * before + first, 0 * before, 0 * before, graph.finals[before] + cost],
        [after + first, 0 * after + graph.start, 0 * after, 0 * after, words.finals[after]],
    )
    joined = with_arcs(graph, np.hstack([np.array(part, np.float64) for part in columns]), len(words.finals))
    joined.finals[first:] = words.finals
    return SearchGraph(
        joined, acoustics.model.transitions, word_penalty=system.settings.search.word_ins_penalty
    )


def _with_unigrams(grammar: Fst, words: list[int]) -> Fst:
    """The unigrams' state is the one that has the most words. A word that is rarer there is raised."""
    root = int(np.diff(grammar.offsets).argmax())
    arcs = slice(grammar.offsets[root], grammar.offsets[root + 1])
    cost = max(min(float(np.median(grammar.weights[arcs])), _WORD_COST), math.log(len(words) / _SHARE))
    new = np.setdiff1d(words, grammar.olabels[arcs])
    extended = with_arcs(grammar, np.array([0 * new + root, 0 * new + root, new, new, 0 * new + cost]))
    listed = (extended.sources == root) & np.isin(extended.olabels, words)
    extended.weights[listed] = np.minimum(extended.weights[listed], cost)
    return extended


def _cached(system: System, lang: Lang, source: Path, recipe: str, grammars: Grammars) -> SearchGraph:
    penalty = system.settings.search.word_ins_penalty
    extra = lang.entries if isinstance(lang, ExtendedLang) else []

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
    files = source, *(system.directory / name for name in names)
    digest = digest_of(f"{spkadapt.__version__} {_CACHE_VERSION} {recipe} {extra}", files)
    return read_cached(f"custom-graph-{digest}", build, mapped)
