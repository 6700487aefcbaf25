"""Boundary refinement, against a literal sum over paths and against edges that are known."""

import itertools

import numpy as np
import pytest
from readings import RATE, sentences

import spkadapt
from spkadapt.io.audio.recording import read_audio
from spkadapt.system.align.boundaries import expected_edges


@pytest.mark.parametrize("reach", [1, 3, 20])
def test_expected_edges_are_the_mean_over_all_paths(rng, reach):
    columns, edges = rng.normal(-50, 10, (4, 16)).astype(np.float32), np.array([2, 3, 8, 10, 15])
    paths = np.array([(2, *inner, 15) for inner in itertools.combinations(range(3, 15), 3)])
    paths = paths[(np.abs(paths - edges) <= reach).all(axis=1)]
    totals = [sum(column[a:b].sum() for column, a, b in zip(columns, path, path[1:])) for path in paths]
    weights = np.exp(0.1 * (totals - np.max(totals)))
    assert expected_edges(list(columns), edges, 0.1, reach) == pytest.approx(
        weights @ paths / weights.sum(), abs=1e-3
    )


def test_speech_starts_and_ends_where_its_sound_does(studio, rng):
    system, errors = spkadapt.System("system"), []
    for utterance in sentences():
        text, samples = " ".join(utterance.words), read_audio(utterance.audio).channel(0)
        (whole,) = spkadapt.align(system, (samples, RATE), text)
        first, last = (
            round(time * RATE) for time in (whole.words[0].start + 0.02, whole.words[-1].end - 0.02)
        )
        samples[:first], samples[last:] = (
            rng.normal(0, samples[:800].std(), n) for n in (first, len(samples) - last)
        )
        (cut,) = spkadapt.align(system, (samples, RATE), text)
        errors += [cut.words[0].start - first / RATE, cut.words[-1].end - last / RATE]
    assert np.median(np.abs(errors)) < 0.012
