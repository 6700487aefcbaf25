import struct

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.model.accs import read_accs, write_accs
from spkadapt.model.kernels import add_moments
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.stats import ModelStats, SpeakerStats
from spkadapt.model.update import UpdateOptions, mix_up, reestimate

KEEP_ALL = {"remove_low_count_gaussians": False, "min_gaussian_occupancy": 1e-3}
either_model = pytest.mark.parametrize("pool", [None, 12])


def posteriors(model, features, pdfs):
    return GmmScorer(model).posteriors(features, Posterior.certain(pdfs))


def accumulate(model, features, pdfs):
    stats = ModelStats.empty(model)
    stats.add_frames(features, posteriors(model, features, pdfs))
    return stats


def assert_same(found, expected, rtol):
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=rtol, atol=1e-8)


@either_model
def test_statistics_match_dense_sums(rng, pool):
    model = toy.model(rng, pool=pool, spread=1)
    features, pdfs = toy.sample(rng, model, 25)
    found, dense = posteriors(model, features, pdfs), np.zeros((model.num_gaussians, 25))
    np.add.at(dense, (found.gaussians, found.frames), found.weights)
    stats, speaker = accumulate(model, features, pdfs), SpeakerStats.gather(model, features, found)
    np.testing.assert_allclose(stats.first, dense @ features, atol=1e-4)
    np.testing.assert_allclose(stats.second, dense @ features**2, atol=1e-4)
    np.testing.assert_allclose(model.state_sums(stats.entry_counts), np.bincount(pdfs, None, 14), atol=1e-4)
    np.testing.assert_allclose(speaker.entry_counts, stats.entry_counts[speaker.entries], atol=1e-4)
    for power, sums in ((1, speaker.residuals), (2, speaker.squared_residuals)):
        expected = np.einsum("gt,gtd->gd", dense, (features - model.means[:, None]) ** power)
        np.testing.assert_allclose(sums(model.means), expected[speaker.gaussians], atol=1e-4)


@either_model
def test_statistics_add_across_shards(rng, pool):
    model = toy.model(rng, pool=pool)
    features, pdfs = toy.sample(rng, model, 300)
    shards = accumulate(model, features[:77], pdfs[:77]) + accumulate(model, features[77:], pdfs[77:])
    assert_same(shards, accumulate(model, features, pdfs), 1e-9)


def test_what_belongs_to_another_model_is_refused(rng):
    model, smaller = toy.model(rng), toy.model(rng, per_state=1)
    features, pdfs = toy.sample(rng, model, 50)
    found, stats = posteriors(model, features, pdfs), ModelStats.empty(model)
    for attempt in (
        lambda: stats + ModelStats.empty(smaller),
        lambda: reestimate(smaller, stats, UpdateOptions()),
        lambda: stats.add_frames(np.hstack([features, features]), found),
        lambda: stats.add_frames(features[:9], found),
        lambda: stats.add_transitions(np.array([model.transitions.num_ids])),
        lambda: ModelStats.empty(smaller).add_frames(features, found),
        lambda: SpeakerStats.gather(model, features[:, 1:], found),
        lambda: SpeakerStats.gather(model, features, found).check(smaller),
    ):
        with pytest.raises(InputError):
            attempt()


@either_model
@pytest.mark.parametrize("flags", ["mvw", "m", "v", "w"])
def test_em_never_lowers_the_likelihood(rng, pool, flags):
    features, pdfs = toy.sample(rng, toy.model(rng, 3, pool=pool, spread=1), 3000)
    start = model = toy.model(rng, 3, pool=pool, spread=1)
    likelihoods = []
    for _ in range(8):
        stats = accumulate(model, features, pdfs)
        likelihoods.append(stats.log_likelihood / stats.frames)
        model = reestimate(model, stats, UpdateOptions(flags, **KEEP_ALL))
    assert np.diff(likelihoods).min() > -1e-5 and likelihoods[-1] > likelihoods[0] + 0.01
    for name in ("means", "variances", "weights"):
        assert np.array_equal(getattr(model, name), getattr(start, name)) == (name[0] not in flags)


@either_model
def test_em_recovers_the_model(rng, pool):
    truth = toy.model(rng, per_state=2, pool=pool, spread=4)
    features, pdfs = toy.sample(rng, truth, 40000)
    model = truth.changed(truth.means + 0.5, truth.variances * 2, np.full(28, 0.5))
    for _ in range(4):
        model = reestimate(model, accumulate(model, features, pdfs), UpdateOptions())
    for name, tolerance in (("means", 0.25), ("variances", 0.35), ("weights", 0.04)):
        np.testing.assert_allclose(getattr(model, name), getattr(truth, name), atol=tolerance)


@either_model
def test_starved_gaussians_go_but_every_state_keeps_one(rng, pool):
    model = toy.model(rng, pool=pool)
    updated = reestimate(model, accumulate(model, *toy.sample(rng, model, 6)), UpdateOptions())
    assert np.diff(updated.offsets).tolist() == [1] * 14
    np.testing.assert_allclose(updated.weights, 1)


def test_priors_hold_variances_and_weights_back(rng):
    model = toy.model(rng)
    stats = accumulate(model, *toy.sample(rng, model, 3000))
    free, held = (
        reestimate(model, stats, UpdateOptions(variance_prior=p, weight_prior=p, **KEEP_ALL))
        for p in (0, 1e9)
    )
    average = model.state_sums(free.weights[:, None] * free.variances)
    np.testing.assert_allclose(held.variances, average[model.entry_pdfs], rtol=1e-3)
    np.testing.assert_allclose(held.weights, model.weights, atol=1e-4)


def test_mixing_up_follows_the_counts_and_keeps_the_density(rng):
    model = toy.model(rng, per_state=1)
    grown = mix_up(model, np.array([0, 50, 32e3, *[1e3] * 11]), 55)
    assert np.diff(grown.offsets).tolist() == [1, 2, 8, *[4] * 11]
    features = model.means
    before, after = (GmmScorer(one).log_likelihoods(features).diagonal() for one in (model, grown))
    np.testing.assert_allclose(after, before, atol=0.01)
    assert len(np.unique(grown.means, axis=0)) == 55


@pytest.mark.parametrize(("pool", "binary"), [(None, True), (None, False), (12, True)])
def test_accumulator_files_round_trip(rng, tmp_path, pool, binary):
    model = toy.model(rng, pool=pool)
    stats = accumulate(model, *toy.sample(rng, model, 200))
    stats.add_transitions(rng.integers(1, model.transitions.num_ids, 200))
    write_accs(tmp_path / "a", stats, None if pool else model.offsets, binary)
    found, offsets = read_accs(tmp_path / "a")
    assert_same(found, stats, 1e-6)
    np.testing.assert_array_equal(offsets, None if pool else model.offsets)


def test_accumulator_files_have_kaldis_layout(tmp_path):
    """As AccumAmDiagGmm::Write and AccumDiagGmm::Write lay it out, after the transition counts."""
    one = struct.pack("<bi", 4, 1)
    fields = [
        b"\0BDV " + struct.pack("<bi2d", 4, 2, 0, 3),
        b"<NUMPDFS> "
        + one
        + b"<GMMACCS> <VECSIZE> "
        + one
        + b"<NUMCOMPONENTS> "
        + one
        + b"<FLAGS> \xfe\x0f\0",
        b"<OCCUPANCY> FV " + one + struct.pack("<f", 3),
        b"<MEANACCS> FM " + 2 * one + struct.pack("<f", 6),
        b"<DIAGVARACCS> FM " + 2 * one + struct.pack("<f", 14) + b"</GMMACCS> ",
        b"<total_like> " + struct.pack("<bd", 8, -5) + b"<total_frames> " + struct.pack("<bd", 8, 3),
    ]
    stats = ModelStats(np.array([0.0, 3]), np.array([3.0]), np.array([[6.0]]), np.array([[14.0]]), -5.0)
    write_accs(tmp_path / "a", stats, np.array([0, 1]))
    assert (tmp_path / "a").read_bytes() == b"".join(fields)


@pytest.mark.parametrize("dim", [1, 7, 15, 16, 29, 40])
def test_moments_of_any_width_leave_other_rows_alone(rng, dim):
    features, weights = rng.normal(50, 1, (9, dim)).astype(np.float32), rng.random(300, np.float32)
    frames, rows = rng.integers(9, size=300, dtype=np.int32), np.repeat(np.int32([0, 2, 0]), [1, 200, 99])
    first, second = np.zeros((2, 4, dim))
    add_moments(features, frames, rows, weights, first, second)
    shares = (rows == np.arange(4)[:, None]) * weights.astype(float)
    np.testing.assert_allclose(first, shares @ features[frames], rtol=1e-12)
    np.testing.assert_allclose(second, shares @ features[frames].astype(float) ** 2, rtol=1e-12)
