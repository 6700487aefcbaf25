"""ARPA back-off n-gram language models: reading, pruning, and the grammar WFST, G."""

import logging
import math
import os
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spkadapt.core.errors import InputError, require
from spkadapt.graph import sphinx
from spkadapt.graph.ngrams import NEVER, ROOT, Ngrams
from spkadapt.io.files.streams import Location, open_input
from spkadapt.io.files.text import normalise, read_lines
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.kaldi.symbols import Symbols

log = logging.getLogger("spkadapt")
_SECTION = re.compile(r"\\(\d{1,9})-grams:")
_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})")
_HIGHEST_ORDER = 100
_LARGEST_LOG = 100


class _Vocabulary(dict[str, int]):
    """The ids of a file's words, with 0 for those that the word list lacks."""

    def __init__(self, words: Symbols) -> None:
        self._words = words

    def __missing__(self, word: str) -> int:
        self[word] = 0 if word == "#0" else self._words.find(normalise(word)) or 0
        return self[word]


def read_arpa(location: Location, words: Symbols, warns: bool = True) -> Ngrams:
    """Read a model of any order: ARPA, or a file in Sphinx's binary format.

    N-grams with words that `words` lacks, in any letter case, are left out. If it `warns`, it names them.
    """
    for needed in ("<s>", "</s>"):
        require(needed in words.ids, f"the word list lacks {needed}, which a language model needs")
    vocabulary, begin, end = _Vocabulary(words), words.ids["<s>"], words.ids["</s>"]
    model = (_read_binary if _is_binary(location) else _read_text)(location, Ngrams.empty(words), vocabulary)
    unigrams = set(model.last_words[model.histories == ROOT].tolist())
    require(unigrams - {0, begin, end}, f"{location} and the lexicon have no words in common")
    require(end in unigrams, f"{location} has no unigram for </s>, so no sentence could end")
    if warns and (unknown := [word for word, word_id in vocabulary.items() if not word_id]):
        count, examples = len(unknown), " ".join(unknown[:5])
        log.warning("%d words of %s are not in the lexicon and are left out: %s", count, location, examples)
    return model


def _is_binary(location: Location) -> bool:
    if not os.path.isfile(location):
        return False
    with open_input(location) as stream:
        return stream.read(len(sphinx.MAGIC)) == sphinx.MAGIC


def _read_text(location: Location, model: Ngrams, vocabulary: _Vocabulary) -> Ngrams:
    lines = read_lines(location)
    has_header = any(line.lower() == "\\data\\" for _, line in lines)
    require(has_header, f"{location} is not an ARPA model: it has no \\data\\ line")
    declared, number, line = {}, 0, ""
    for number, line in lines:  # noqa: B007
        if count := _COUNT.fullmatch(line.lower()):
            declared[int(count[1])] = int(count[2])
        elif line[0] == "\\":
            break
    require(len(declared) <= _HIGHEST_ORDER, f"{location} has more than {_HIGHEST_ORDER} orders")
    order = 0
    while line.lower() != "\\end\\":
        require(line[:1] == "\\", f"{location} is truncated: it has no \\end\\ line")
        section = _SECTION.fullmatch(line.lower())
        if not section or not order < int(section[1]) <= len(declared):
            raise InputError(f"{location}, line {number}: '{line[:40]}' is out of place in an ARPA model")
        order = int(section[1])
        grams, values, (number, line) = _read_section(lines, order, vocabulary, location)
        if len(grams) != (promised := declared.get(order)):
            log.warning("%s declares %s %d-grams but holds %d", location, promised, order, len(grams))
        if order == len(declared):
            values[:, 1] = 0  # Nothing backs off from the highest order.
        model = _with_section(model, grams, values, location)
    return model


def _read_binary(location: Location, model: Ngrams, vocabulary: _Vocabulary) -> Ngrams:
    names, sections = sphinx.read_trie(Path(location))
    ids = np.array([vocabulary[name] for name in names], np.int32)
    for grams, values in sections:
        model = _with_section(model, ids[grams], values, location)
    return model


def _read_section(
    lines: Iterator[tuple[int, str]], order: int, vocabulary: _Vocabulary, location: Location
) -> tuple[np.ndarray, np.ndarray, tuple[int, str]]:
    """Rows of word ids, rows of log-probability and back-off weight, and the line that ends the section."""
    ids, values, ending = array("i"), array("d"), (0, "")
    find = vocabulary.__getitem__
    for number, line in lines:
        if line[0] == "\\":
            ending = number, line
            break
        fields = line.split()
        try:
            value, backoff = float(fields[0]), float(fields[-1]) if len(fields) > order + 1 else 0.0
        except ValueError:
            value = backoff = math.nan
        if not (0 < len(fields) - order <= 2 and value < _LARGEST_LOG and backoff < _LARGEST_LOG):
            raise InputError(
                f"{location}, line {number}: expected a log-probability, {order} word(s) "
                f"and perhaps a back-off weight, found '{line[:60]}'"
            )
        ids.extend(map(find, fields[1 : order + 1]))
        values.append(value)
        values.append(backoff)
    return np.asarray(ids).reshape(-1, order), np.maximum(values, NEVER).reshape(-1, 2), ending


def _with_section(model: Ngrams, grams: np.ndarray, values: np.ndarray, location: Location) -> Ngrams:
    """Add the n-grams that a sentence can hold and whose history is listed, as Kaldi does."""
    begin, end = model.words.ids["<s>"], model.words.ids["</s>"]
    if grams.shape[1] == 1 and begin not in grams:
        grams, values = np.vstack([grams, [begin]]), np.vstack([values, [NEVER, 0]])
    usable = grams.all(axis=1) & (grams[:, 1:] != begin).all(axis=1) & (grams[:, :-1] != end).all(axis=1)
    histories, listed = np.full(len(grams), ROOT), usable.copy()
    for column in grams.T[:-1]:
        histories = model.children(histories, column)
        listed &= histories != ROOT
    if orphans := np.count_nonzero(usable & ~listed):
        order = grams.shape[1]
        log.warning("%d %d-grams of %s lack their history and are left out", orphans, order, location)
    if not listed.any():
        return model
    return model.with_order(histories[listed], grams[listed, -1], values[listed, 0], values[listed, 1])


def prune(model: Ngrams, most: int) -> Ngrams:
    """Keep about `most` n-grams above unigrams: those whose loss would raise the entropy most.

    The measure is Seymore and Rosenfeld's weighted difference, with the n-gram's own probability
    as the weight. Back-off weights are then set so that each history's distribution sums to one.
    """
    unigrams, *higher = model.orders
    if sum(map(len, higher)) <= most:
        return model
    histories, ids = model.histories, model.words.ids
    joint, worth = model.log_probs.copy(), np.zeros(len(histories))
    joint[model.keys == ids["<s>"]] = model.log_probability([ids["</s>"]])  # As many sentences start as end.
    for nodes in higher:
        joint[nodes] += joint[histories[nodes]]
        backed_off = model.backoffs[histories[nodes]] + model.lower_log_probs(nodes)
        worth[nodes] = 10 ** np.minimum(joint[nodes], 0) * np.abs(model.log_probs[nodes] - backed_off)
    kept = np.arange(len(worth)) < model.bounds[1]
    candidates = np.flatnonzero(~kept & (worth >= np.partition(worth[model.bounds[1] :], -most)[-most]))
    kept[candidates[np.argsort(-worth[candidates], kind="stable")[:most]]] = True
    for nodes in reversed(higher):
        kept[histories[nodes[kept[nodes]]]] = True
    renumbered, pruned = np.cumsum(kept) - 1, Ngrams.empty(model.words)
    for order in (unigrams, *higher):
        if len(nodes := order[kept[order]]):
            columns = renumbered[histories[nodes]], model.last_words[nodes], model.log_probs[nodes]
            pruned = pruned.with_order(*columns, np.zeros(len(nodes)))
    for nodes in pruned.orders[1:]:
        contexts, groups = np.unique(pruned.histories[nodes], return_inverse=True)
        spare, spare_below = (
            np.maximum(1 - np.bincount(groups, 10 ** np.minimum(values, 0)), 1e-9)
            for values in (pruned.log_probs[nodes], pruned.lower_log_probs(nodes))
        )
        pruned.backoffs[contexts] = np.log10(spare / spare_below)
    return pruned


def grammar_fst(model: Ngrams) -> Fst:
    """G, with a state for each history that has n-grams. Back-off arcs have #0 as input label."""
    ids, histories, words, suffixes = model.words.ids, model.histories, model.last_words, model.suffixes
    require("#0" in ids, "the word list lacks #0, which a language model needs")
    start = int(model.keys.searchsorted(ids["<s>"]))
    is_state = np.bincount(histories, minlength=len(words)) > 0
    is_state[start] |= model.backoffs[start] != 0
    # A node that is not a state stands for the state that it backs off to, with the weights on the way.
    state, on_the_way = np.cumsum(is_state) - 1, np.zeros(len(words))
    for order in model.orders:
        nodes = order[~is_state[order]]
        state[nodes] = state[suffixes[nodes]]
        on_the_way[nodes] = model.backoffs[nodes] + on_the_way[suffixes[nodes]]
    finals, ends = np.full(np.count_nonzero(is_state), np.inf), words == ids["</s>"]
    finals[state[histories[ends]]] = -math.log(10) * model.log_probs[ends]
    grams, backing = np.flatnonzero(~ends & (words != ids["<s>"]))[1:], np.flatnonzero(is_state)[1:]
    reached = np.append(grams, suffixes[backing])
    return Fst.from_arcs(
        int(state[start]),
        finals,
        np.append(state[histories[grams]], state[backing]),
        state[reached],
        np.append(words[grams], np.full(len(backing), ids["#0"])),
        np.append(words[grams], np.zeros(len(backing), np.int64)),
        -math.log(10) * (np.append(model.log_probs[grams], model.backoffs[backing]) + on_the_way[reached]),
    )
