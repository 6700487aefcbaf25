"""Composition, determinisation and minimisation, against the paths themselves and against OpenFst."""

import collections
import itertools

import kaldifst
import numpy as np
import pytest
import toy

from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.composition import composed, trimmed
from spkadapt.graph.determinisation import determinised
from spkadapt.graph.minimisation import minimised
from spkadapt.io.fst.transducer import Fst, write_fst


def paths(fst, longest=99):
    """Each path's input, output and cost."""
    waiting = [(fst.start, (), (), 0.0)] if len(fst.finals) else []
    while waiting:
        state, inputs, outputs, cost = waiting.pop()
        if np.isfinite(fst.finals[state]):
            yield inputs, outputs, cost + fst.finals[state]
        for arc in range(fst.offsets[state], fst.offsets[state + 1]):
            read, written = (filter(None, [int(labels[arc])]) for labels in (fst.ilabels, fst.olabels))
            if len(longer := (*inputs, *read)) <= longest:
                waiting.append((fst.targets[arc], longer, (*outputs, *written), cost + fst.weights[arc]))


def relation(listed, combine=np.logaddexp.reduce):
    costs = collections.defaultdict(list)
    for inputs, outputs, cost in listed:
        costs[inputs, outputs].append(-cost)
    return {pair: -combine(values) for pair, values in costs.items()}


def acyclic(rng, states=6, count=14):
    sources, targets = np.sort([rng.choice(states, 2, replace=False) for _ in range(count)]).T
    finals = np.where(rng.random(states) < 0.4, rng.random(states), np.inf)
    return Fst.from_arcs(0, finals, sources, targets, *rng.integers(3, size=(2, count)), rng.random(count))


def is_deterministic(fst):
    pairs = list(zip(fst.sources.tolist(), fst.ilabels.tolist()))
    return len(set(pairs)) == len(pairs)


def test_a_composition_joins_each_output_to_the_same_input(rng):
    sizes = []
    for _ in range(60):
        left, right = acyclic(rng), acyclic(rng)
        pairs = itertools.product(paths(left), paths(right))
        expected = relation(((a[0], b[1], a[2] + b[2]) for a, b in pairs if a[1] == b[0]), max)
        result = trimmed(composed(left, right))
        assert relation(paths(result), max) == pytest.approx(expected, abs=1e-5)
        assert (np.isfinite(result.finals) | (np.diff(result.offsets) > 0)).all()
        sizes.append(len(expected))
    assert min(sizes) == 0 and max(sizes) > 20


def test_a_composition_outgrows_its_first_room():
    left = Fst.from_rows(0, {0: 0}, [(0, 0, label, 1, 0) for label in range(1, 31)])
    right = Fst.from_rows(0, {0: 0}, [(0, 0, 1, label, 0) for label in range(1, 31)])
    result = composed(left, right)
    assert sorted(zip(result.ilabels, result.olabels)) == list(itertools.product(range(1, 31), repeat=2))


def test_determinisation_sums_the_paths_of_an_input_or_refuses_two_outputs(rng):
    outcomes = collections.Counter()
    for _ in range(300):
        fst = acyclic(rng, count=rng.integers(4, 12))
        fst.arcs[:, 1] *= rng.random(len(fst.arcs)) < 0.3
        if not len((fst := trimmed(fst)).finals):
            continue
        expected, result = relation(paths(fst)), determinised(fst)
        is_functional = len({inputs for inputs, _ in expected}) == len(expected)
        assert (result is not None) == is_functional
        if is_functional:
            assert is_deterministic(result)
            assert relation(paths(result)) == pytest.approx(expected, abs=5e-3)
        outcomes[is_functional] += 1
    assert min(outcomes[True], outcomes[False]) > 30


def test_many_words_may_wait_for_the_last_input():
    rows = [(0, 1, 1, 2, 0), (0, 11, 1, 3, 0), (10, 21, 2, 0, 0), (20, 21, 3, 0, 0)]
    rows += [(first + k, first + k + 1, 1, first + k, 0.5) for first in (1, 11) for k in range(9)]
    fst = Fst.from_rows(0, {21: 0}, rows)
    assert relation(paths(determinised(fst))) == pytest.approx(relation(paths(fst)))


def test_a_cycle_of_epsilons_adds_its_geometric_series():
    result = determinised(Fst.from_rows(0, {1: 0}, [(0, 0, 0, 0, np.log(2)), (0, 1, 1, 1, 0)]))
    assert relation(paths(result)) == pytest.approx({((1,), (1,)): -np.log(2)}, abs=5e-3)


def test_minimisation_folds_copies_of_a_cyclic_graph_and_nothing_else(rng):
    """Only the last state is final, and only far down the chain do the others differ."""
    size, copies = 40, 3
    states = np.arange(size * copies)
    targets = (states + 1) % size + size * rng.integers(copies, size=len(states))
    finals = np.where(states % size == size - 1, 0.25, np.inf)
    fst = Fst.from_arcs(
        0, finals, states, targets, states * 0 + 1, states * 0, 1 + 1e-4 * rng.random(len(states))
    )
    result = minimised(fst)
    assert len(result.finals) == size
    assert relation(paths(result)) == pytest.approx(relation(paths(fst)), abs=0.01)


def test_a_lexicon_and_grammar_give_the_graph_that_openfst_gives(rng, tmp_path):
    lang = toy.lang(tmp_path)
    ngrams = read_arpa(toy.write_arpa(tmp_path / "lm", rng, ("A", "AB", "BE", "BEE", "CAB"), 3), lang.words)
    lexicon, grammar = lang.read_marked_lexicon(), grammar_fst(ngrams)
    write_fst(tmp_path / "G", grammar.sorted_by(0))
    sides = (
        kaldifst.StdVectorFst.read(str(path)) for path in (lang.directory / "L_disambig.fst", tmp_path / "G")
    )
    theirs = kaldifst.compose(*sides)
    kaldifst.determinize_star(theirs, use_log=True)
    kaldifst.minimize_encoded(theirs)
    plain = trimmed(composed(lexicon, grammar))
    ours = minimised(determinised(plain))
    assert is_deterministic(ours) and len(ours.finals) == pytest.approx(theirs.num_states, rel=0.05)
    assert relation(paths(ours, 6)) == pytest.approx(relation(paths(plain, 6)), abs=0.01)
