from dataclasses import replace

import numpy as np
import pytest
import speakers
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.structure import free_cells, identity
from spkadapt.io.kaldi.codecs import MATRIX, POSTERIOR, Posterior
from spkadapt.io.kaldi.tables import read_table
from spkadapt.methods.speaker.basis_fmllr.transforms import BasisFmllr, FmllrBasisLearner
from spkadapt.methods.speaker.fmllr import Fmllr, FmllrStats
from spkadapt.model.files import read_model


def distorted(speech, matrix):
    """Speech that `matrix` restores."""
    features = (speech.features - matrix[:, -1]) @ np.linalg.inv(matrix[:, :-1]).T
    return replace(speech, features=features.astype(np.float32))


@pytest.mark.parametrize(
    ("structure", "file", "gain"), [("full", "fmllr", 7.71574), ("diag", "fmllr-diag", 2.25596)]
)
def test_reaches_kaldis_gain(reference, structure, file, gain):
    model, folder = read_model(reference / "model/final.mdl"), reference / "speaker"
    features = np.concatenate([x for _, x in read_table(f"ark:{folder}/feats.ark", MATRIX)])
    posterior = Posterior.join([p for _, p in read_table(f"ark:{folder}/post.ark", POSTERIOR)])
    stats = FmllrStats.gather(
        Adapted.of(model), Evidence(features, model.transitions.state_posteriors(posterior))
    )
    estimate = Fmllr(fmllr_update_type=structure).update(stats)
    assert estimate.frames == 3074
    assert estimate.gain / estimate.frames == pytest.approx(gain, rel=1e-3)
    ((_, theirs),) = read_table(f"ark:{folder}/{file}.ark", MATRIX)
    assert np.abs(estimate.parameters - theirs).max() < 0.02


def test_statistics_equal_the_literal_sums(rng):
    model = toy.model(rng, pool=20, per_state=4, spread=1.0)
    speech = speakers.evidence(rng, model, 300).weighting_silence(0.25)
    stats, (_, found) = FmllrStats.gather(Adapted.of(model), speech), speech.posteriors(Adapted.of(model))
    linear, scatters = np.zeros_like(stats.linear), np.zeros_like(stats.scatters)
    for frame, gaussian, weight in zip(found.frames, found.gaussians, found.weights):
        point = np.append(speech.features[frame], 1)
        linear += np.outer(weight * model.means[gaussian] / model.variances[gaussian], point)
        scatters += (weight / model.variances[gaussian])[:, None, None] * np.outer(point, point)
    np.testing.assert_allclose(stats.linear, linear, atol=0.01)
    np.testing.assert_allclose(stats.scatters, scatters, atol=0.01)


@pytest.mark.parametrize("structure", ["full", "block", "diag", "offset"])
def test_recovers_a_planted_transform(rng, structure):
    model, free = toy.model(rng, dim=6, phones=6), free_cells(structure, 6, 3)
    planted = np.where(free, speakers.affine(rng, 6), identity(6))
    speech = distorted(speakers.evidence(rng, model, 8000), planted)
    fit = Chain(Adapted.of(model), [Step("fmllr", Fmllr(fmllr_update_type=structure))]).fit(speech, passes=5)
    np.testing.assert_allclose(fit.adapted.transform, planted, atol=0.06)
    assert np.array_equal(fit.adapted.transform[~free], identity(6)[~free])


def test_no_sweep_lowers_the_objective(rng):
    model = toy.model(rng)
    speech = distorted(speakers.evidence(rng, model, 600), speakers.affine(rng, 5, 0.3))
    stats = FmllrStats.gather(Adapted.of(model), speech)
    gains = [Fmllr(fmllr_num_iters=sweeps).update(stats).gain for sweeps in range(1, 13)]
    assert gains[0] > 0 and (np.diff(gains) > -1e-6).all()


@pytest.mark.parametrize(
    ("frames", "outcome"), [(600, ""), (100, "'diag'"), (20, "'offset'"), (3, "unchanged")]
)
def test_backs_off_with_little_data_and_says_so(rng, frames, outcome):
    model = toy.model(rng)
    estimate = Fmllr().estimate(Adapted.of(model), speakers.evidence(rng, model, frames), None)
    assert outcome in estimate.note and bool(outcome) == bool(estimate.note)
    assert np.isfinite(estimate.parameters).all()


def test_singular_statistics_back_off(rng):
    model = toy.model(rng)
    speech = speakers.evidence(rng, model, 900)
    speech.features[:, 1] = speech.features[:, 0]
    assert "'diag'" in Fmllr().estimate(Adapted.of(model), speech, None).note
    speech.features[:] = 1
    estimate = Fmllr().estimate(Adapted.of(model), speech, None)
    assert "'offset'" in estimate.note and np.isfinite(estimate.parameters).all()


def test_basis_fmllr_learns_from_speech_too_short_for_fmllr(rng):
    model = toy.model(rng, dim=8, phones=6)
    base, directions = Adapted.of(model), 0.04 * rng.standard_normal((8, 9, 2))

    def speaker(frames):
        planted = identity(8) + directions @ rng.standard_normal(2)
        return planted, distorted(speakers.evidence(rng, model, frames), planted)

    learner = FmllrBasisLearner(size=4)
    basis = learner.learn(model, [learner.summarise(base, speaker(1500)[1]) for _ in range(30)], [1])
    planted, speech = speaker(60)
    estimate = BasisFmllr(prior=1).estimate(base, speech, basis)
    found = BasisFmllr().apply(base, basis, estimate.parameters).transform
    assert estimate.gain > 0
    assert np.linalg.norm(found - planted) < 0.5 * np.linalg.norm(identity(8) - planted)


def test_a_complete_basis_gives_plain_fmllr(rng):
    model = toy.model(rng, dim=3)
    base, learner = Adapted.of(model), FmllrBasisLearner(chunk_frames=50)
    basis = learner.learn(model, [learner.summarise(base, speakers.evidence(rng, model, 2000))], [1])
    speech = distorted(speakers.evidence(rng, model, 2000), speakers.affine(rng, 3))
    in_basis = BasisFmllr(prior=0, num_iters=20).estimate(base, speech, basis)
    assert in_basis.gain == pytest.approx(Fmllr().estimate(base, speech, None).gain, rel=1e-3)
