"""A decoding graph with more words or pronunciations, and with a second language model mixed in."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, Array
from spkadapt.core.errors import require
from spkadapt.graph.extra_words import ExtendedLang, with_arcs
from spkadapt.graph.networks import Network
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.grafting import Scion, grafted
from spkadapt.search.layout import SearchGraph
from spkadapt.search.mixing import MixedRescoring
from spkadapt.system.directory.system import System

_WORD_COST = math.log(1e4)  # A favoured word is at least as likely as a fairly common one,
_SHARE = 0.1  # unless all of them together would then be more likely than this.
_NEVER = 40.0  # The cost of a word in a model that lacks it.
_LIKELIER = math.log(3)  # A word that mixing makes so much likelier is grafted too, or it would be pruned.
_MOST_LIKELIER = 3000
Sounds = dict[tuple[int, tuple[int, ...]], float]  # By word and phones, the cost of that pronunciation.


class Mixture(NamedTuple):
    """A grammar, and its share of each word's probability."""

    grammar: Fst
    weight: float


def graph_with_words(
    system: System, lang: ExtendedLang, favoured: Collection[int], mixture: Mixture | None
) -> SearchGraph:
    """The system's graph with the entries of `lang`, of which new and `favoured` words get a fair cost."""
    rescoring, size = system.search_graph.rescoring, max(lang.words.names) + 1
    require(
        rescoring or not mixture,
        f"{system.directory} keeps only its graph, and no language model to mix with; "
        "make it with make-system --rescore=true, or leave out --lm-weight",
    )
    costs, mixed_in = np.full((2, size), _NEVER)
    if rescoring:
        costs = _unigram_costs(rescoring.whole, size)
    if mixture:
        mixed_in = _unigram_costs(mixture.grammar, size) - math.log(mixture.weight)
    raised = sorted(
        {*favoured, *(word for word in lang.listed if min(costs[word], mixed_in[word]) >= _NEVER)}
    )
    fair = max(min(_WORD_COST, math.log(size)), math.log(max(len(raised), 1) / _SHARE))
    costs[raised] = np.minimum(costs[raised], fair)
    sounds, likelier = dict(lang.pronunciation_costs), np.flatnonzero(mixed_in < costs - _LIKELIER)
    for word in likelier[np.argsort(mixed_in[likelier], kind="stable")][:_MOST_LIKELIER].tolist():
        for phones in lang.lexicon.pronunciations(word, lang.optional_silence):
            sounds.setdefault((word, phones), 0.0)
    if not sounds and not mixture:
        return system.search_graph
    words, searched = np.array(sorted({word for word, _ in sounds}), np.int64), np.minimum(costs, mixed_in)
    labels = size + np.arange(len(words)) if rescoring else words
    graph = _with_sounds(system, sounds, dict(zip(words.tolist(), labels.tolist())), searched)
    if rescoring:
        every = np.setdiff1d(list(lang.words.names), [0, *map(lang.words.ids.get, ("<s>", "</s>", "#0"))])
        graph.rescoring = MixedRescoring(
            _with_unigrams(rescoring.first_pass, labels, searched[words]),
            _with_unigrams(rescoring.whole, words, costs[words]),
            np.append(np.arange(size), words).astype(np.int32),
            mixture and _with_unigrams(mixture.grammar, every, np.full(len(every), _NEVER)),
            mixture.weight if mixture else 0.0,
        )
    return graph


def _with_sounds(system: System, sounds: Sounds, labels: Mapping[int, int], costs: F64) -> SearchGraph:
    """`costs` has each word's."""
    transitions, penalty = system.acoustics.model.transitions, system.settings.search.word_ins_penalty
    network = Network(system.acoustics.tree, transitions, system.lang.optional_silence)
    scions = [
        Scion(phones, labels[word], cost + costs[word] + penalty) for (word, phones), cost in sounds.items()
    ]
    return SearchGraph(
        grafted(system.search_graph.to_fst(), network, scions, _pause_cost(system)), transitions
    )


def _pause_cost(system: System) -> float:
    """How much more a pause after a word costs than none."""
    lexicon = system.lang.lexicon
    costs = lexicon.costs(int(lexicon.fst.olabels.max()), system.lang.optional_silence).values()
    return next((one.paused - one.joined for one in costs if math.isfinite(one.paused - one.joined)), 0.0)


def _unigrams(grammar: Fst) -> tuple[int, slice]:
    """Their state, which is the one that has the most words, and their arcs."""
    root = int(np.diff(grammar.offsets).argmax())
    return root, slice(grammar.offsets[root], grammar.offsets[root + 1])


def _unigram_costs(grammar: Fst, size: int) -> F64:
    costs, arcs = np.full(size, _NEVER), _unigrams(grammar)[1]
    costs[grammar.olabels[arcs]] = np.minimum(grammar.weights[arcs], _NEVER)
    costs[0] = _NEVER
    return costs


def _with_unigrams(grammar: Fst, words: Array, costs: Array) -> Fst:
    """A grammar in which these words, which ascend, cost at most so much as unigrams."""
    root, arcs = _unigrams(grammar)
    new = np.setdiff1d(words, grammar.olabels[arcs])
    extended = with_arcs(grammar, np.array(np.broadcast_arrays(root, root, new, new, np.inf)))
    arcs = slice(arcs.start, arcs.stop + len(new))
    extended.arcs[arcs] = extended.arcs[arcs][np.argsort(extended.olabels[arcs], kind="stable")]
    places = arcs.start + extended.olabels[arcs].searchsorted(words)
    extended.weights[places] = np.minimum(extended.weights[places], costs)
    return extended
