"""Operations on lattices against the enumeration of their paths."""

import itertools
from collections import Counter

import numpy as np
import pytest
import toy
from scipy.special import softmax

from spkadapt.core.errors import UtteranceError
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.confidence import word_confidences
from spkadapt.search.determinise import determinised
from spkadapt.search.paths import arc_costs, arc_posteriors, frame_posteriors, lattice_best_path
from spkadapt.search.rescore import Grammar


def paths_of(lattice):
    return toy.paths(lattice, 0.5)


def weighted_paths(lattice):
    paths = paths_of(lattice)
    return list(zip(paths, softmax([-path.cost for path in paths])))


@pytest.fixture
def lattices(rng):
    """State s lies at frame s."""

    def arc(source, target, word, frames):
        return source, target, word, *rng.uniform(-1, 2, 2), rng.integers(1, 4, frames, np.int32).tobytes()

    def lattice():
        pairs = [(s, s + 1) for s in range(5)] + [sorted(rng.choice(6, 2, False).tolist()) for _ in range(7)]
        rows = [arc(source, target, int(rng.integers(4)), target - source) for source, target in pairs]
        return Lattice.from_rows(0, [*rows, arc(4, END, 0, 1), arc(5, END, 0, 0)])

    return [lattice() for _ in range(25)]


def test_best_path(lattices):
    for lattice in lattices:
        found, expected = lattice_best_path(lattice, arc_costs(lattice, 0.5)), paths_of(lattice)[0]
        assert (tuple(found.words), found.alignment.tolist()) == (expected.words, expected.ids)
        assert found.graph_cost - 0.5 * found.log_likelihood == pytest.approx(expected.cost)


def test_posteriors_of_arcs_and_frames(lattices):
    for lattice in lattices:
        costs, arcs, frames = arc_costs(lattice, 0.5), np.zeros(len(lattice.words)), np.zeros((5, 4))
        for path, weight in weighted_paths(lattice):
            arcs[path.arcs] += weight
            frames[range(5), path.ids] += weight
        np.testing.assert_allclose(arc_posteriors(lattice, costs), arcs)
        found = frame_posteriors(lattice, costs)
        frames[found.frames, found.labels] -= found.weights
        assert np.abs(frames).max() < 2.1e-3


@pytest.mark.parametrize("beam", [100, 1.5])
def test_determinising_keeps_the_best_path_of_each_sequence(lattices, beam):
    for lattice in lattices:
        paths, result = paths_of(lattice), determinised(lattice, 0.5, beam)
        found = {path.words: path for path in paths_of(result)}
        for words, path in {path.words: path for path in reversed(paths)}.items():
            if path.cost < paths[0].cost + beam:
                assert (found[words].cost, found[words].ids) == (pytest.approx(path.cost, abs=0.01), path.ids)
        assert set(found) <= {path.words for path in paths}
        assert max(Counter(zip(result.sources, result.words)).values()) == 1


@pytest.mark.parametrize("places", [4, 450])
def test_confidences_in_a_chain_of_choices_are_the_choices_posteriors(rng, places):
    shares = rng.dirichlet([1, 1, 1], places)
    rows = [
        (place, place + 1, (2 * place + choice) * (choice > 0), -np.log(share), 0.0, b"")
        for place in range(places)
        for choice, share in enumerate(shares[place] * [1e-3 if place % 2 else 1, 1, 1])
    ]
    lattice = Lattice.from_rows(0, [*rows, (places, END, 0, 0.0, 0.0, b"")])
    shares[1::2, 0] *= 1e-3
    expected = (shares.max(axis=1) / shares.sum(axis=1))[shares.argmax(axis=1) > 0]
    np.testing.assert_allclose(word_confidences(lattice, arc_costs(lattice, 1)), expected, atol=2e-3)


def test_confidences_lie_between_the_whole_sentences_and_the_words_anywhere(lattices):
    for lattice in lattices:
        paths = weighted_paths(lattice)
        best = paths[0][0]
        confidences = word_confidences(lattice, arc_costs(lattice, 0.5))
        for word, confidence in zip(best.words, confidences, strict=True):
            assert (
                paths[0][1] - 1e-9
                <= confidence
                <= sum(weight for path, weight in paths if word in path.words) + 1e-9
            )


def test_rounding_does_not_move_confidences(lattices, rng):
    for lattice in lattices:
        costs = arc_costs(lattice, 1)
        nudged = [word_confidences(lattice, costs + rng.normal(0, 1e-6, len(costs))) for _ in range(20)]
        assert np.ptp(nudged, axis=0).max(initial=0) < 1e-4


def test_confidences_follow_words_that_an_insertion_has_shifted():
    sentences, rows = {(1, 2, 3): 0.5, (4, 1, 2, 3): 0.25, (1, 3): 0.15, (5, 2, 3): 0.1}, []
    for number, (words, share) in enumerate(sentences.items(), 1):
        states = [0, *range(10 * number, 10 * number + len(words))]
        rows += [(a, b, word, 0.0, 0.0, b"") for a, b, word in zip(states, states[1:], words)]
        rows.append((states[-1], END, 0, -np.log(share), 0.0, b""))
    lattice = Lattice.from_rows(0, rows)
    np.testing.assert_allclose(word_confidences(lattice, arc_costs(lattice, 1)), [0.9, 0.85, 1])


@pytest.mark.parametrize(("scale", "repeat"), [(2, 4.0), (-1, 1.5)])
def test_rescoring_adds_exact_costs_and_takes_out_the_cheapest(lattices, scale, repeat):
    """After word 1, word 1 is listed at 4, though backing off gives it for 1.5. Word 3 is unknown."""
    rows = [(0, 1, 1, 1, 1.0), (0, 0, 2, 2, 2.0), (1, 1, 1, 1, 4.0), (1, 0, 9, 0, 0.5)]
    grammar = Grammar(Fst.from_rows(0, {0: 0.25}, rows))
    steps = {(1, 1): repeat, (1, 2): 2.5, (1, END): 0.75, (2, 1): 1, (2, 2): 2, (2, END): 0.25}
    for lattice in lattices:
        expected = sorted(
            path.cost + scale * sum(steps[pair] for pair in zip((2, *path.words), (*path.words, END)))
            for path in paths_of(lattice)
            if 3 not in path.words
        )
        rescored = grammar.rescore(lattice, scale)
        assert [path.cost for path in paths_of(rescored) if path.arcs] == pytest.approx(expected)


def test_unusable_lattices_are_bad_utterances():
    with pytest.raises(UtteranceError, match="empty"):
        arc_costs(Lattice.from_rows(0, []), 1)
    uneven = Lattice.from_rows(0, [(0, END, 0, 0.0, 0.0, bytes(4)), (0, END, 0, 0.0, 0.0, bytes(8))])
    with pytest.raises(UtteranceError, match="differ in length"):
        frame_posteriors(uneven, arc_costs(uneven, 1))


def test_a_determinised_lattice_may_be_far_larger_than_its_source():
    """After the word 2, exactly ten words follow. So the result must remember the last ten."""
    ids, length = np.ones(40, np.int32).tobytes(), 24
    rows = [(t, t + 1, word, 0, 0, ids) for t in range(length) for word in (1, 2)]
    for start in range(length - 10):
        chain = [start, *range(100 * start + 100, 100 * start + 111)]
        rows += [
            (a, b, word, 0, 0, ids)
            for a, b in itertools.pairwise(chain)
            for word in (1, 2)
            if word == 2 or a != start
        ]
        rows.append((chain[-1], END, 0, 0, 0, b""))
    result = determinised(Lattice.from_rows(0, rows), 1.0, 1.0)
    assert len(result.words) > 8 * len(rows) + 1024
    assert max(Counter(zip(result.sources, result.words)).values()) == 1
    path = lattice_best_path(result, np.random.default_rng(0).random(len(result.words)))
    assert path.words[-11] == 2 and len(path.alignment) == 40 * len(path.words)
