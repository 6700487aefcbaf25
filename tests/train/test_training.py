from dataclasses import replace

import numpy as np
import pytest
import speakers
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.data.datadir import read_data_dir
from spkadapt.methods.speaker.mllr.regression import RegressionTree
from spkadapt.methods.speaker.mllr_sat import MllrSatTrainer, fit_mllr_sat
from spkadapt.methods.speaker.sat import SatTrainer
from spkadapt.methods.speaker.vtln import Vtln
from spkadapt.model.scoring import GmmScorer
from spkadapt.system.directory.system import System
from spkadapt.train.adaptive import fit_warps
from spkadapt.train.clusters import build_tree, moments_by
from spkadapt.train.em import Schedule, accumulate, realign
from spkadapt.train.monophone import train_monophones
from spkadapt.train.pool import share_gaussians
from spkadapt.train.projection import _mllt_stats, mllt
from spkadapt.train.triphone import TreeOptions, train_triphones
from spkadapt.train.workers import Workers


def workers_on(trained, shards=4, **options):
    system = System(trained / "system")
    return Workers(read_data_dir(trained / "data/train").shard(0, shards), system.lang, **options), system


def likelihood(workers, acoustics):
    realign(workers, acoustics)
    stats = workers.total(accumulate, acoustics.front_end, acoustics.model)
    return stats.log_likelihood / stats.frames


def test_triphones_fit_better_than_monophones_and_threads_change_nothing(trained):
    models = []
    for threads in (1, 3):
        workers, _ = workers_on(trained, threads=threads)
        mono = train_monophones(workers, FrontEnd(), Schedule(150, 4, 2))
        models.append(train_triphones(workers, mono, TreeOptions(160, 20), Schedule(300, 4, 2)))
    assert np.array_equal(models[0].model.means, models[1].model.means)
    assert models[0].model.num_pdfs > mono.model.num_pdfs
    assert likelihood(workers, models[0]) > likelihood(workers, mono) + 0.5


def test_the_tree_splits_on_the_context_that_matters(rng, tmp_path):
    lang = toy.lang(tmp_path, position_dependent_phones=False)
    a, b, d, e, k = (lang.phones.ids[name] for name in "abdek")
    events = np.array([[left, a, right, 1] for left in (b, d, e, k) for right in (b, d, e, k)], np.int32)
    labels = rng.integers(len(events), size=3000)
    frames = rng.standard_normal((3000, 2)) + 4 * (events[labels, 2:3] == k)
    tree, moments = build_tree(
        lang, events, moments_by(labels, frames.astype("f4"), len(events)), 5 + 3 * 5 + 1, 10
    )
    pdfs = np.array([tree.pdf(event[:3], 1) for event in events.tolist()])
    assert len(set(pdfs)) == 2 and ((pdfs == pdfs[-1]) == (events[:, 2] == k)).all()
    assert moments[pdfs[-1], 1] / moments[pdfs[-1], 0] == pytest.approx(4, abs=0.2)


def test_mllt_undoes_a_rotation_of_diagonal_gaussians(rng):
    rotation, variances = np.linalg.qr(rng.standard_normal((3, 3)))[0], rng.uniform(0.2, 5, (8, 3))
    covariances, matrix = np.einsum("ij,gj,kj->gik", rotation, variances, rotation), np.eye(3)
    for _ in range(60):
        turned = matrix @ covariances @ matrix.T
        matrix = mllt(8, np.einsum("gi,gjk->ijk", 1 / np.diagonal(turned, axis1=1, axis2=2), turned)) @ matrix
    product = np.abs(matrix @ rotation)
    np.testing.assert_allclose(
        np.sort(product / product.max(axis=1, keepdims=True)), [[0, 0, 1]] * 3, atol=0.01
    )


def test_mllt_statistics_equal_the_literal_sums(trained):
    workers, system = workers_on(trained, 24)
    front_end, model = system.acoustics.front_end, system.acoustics.model
    realign(workers, system.acoustics)
    (speaker,) = workers._shards[0]
    states, features = speaker.states(model.transitions, 0), speaker.features(front_end)
    found = GmmScorer(model).posteriors(features, states.scaled(states.frames % 3 == 0))
    residuals = (features[found.frames] - model.means[found.gaussians]).astype(float)
    literal = (residuals.T * found.weights / model.variances[found.gaussians, 2]) @ residuals
    np.testing.assert_allclose(_mllt_stats([speaker], front_end, model)[1][2], literal, atol=0.5)


def test_each_state_takes_the_gaussians_that_its_frames_use_most(rng):
    model = toy.model(rng, spread=1.0)
    frames, pdfs = toy.sample(rng, model, 1500)
    shared = share_gaussians(model, np.ones(len(model.members)), pdfs, frames, 8)
    densities = np.exp(
        -0.5
        * (np.square(frames[:, None] - model.means) / model.variances + np.log(model.variances)).sum(axis=2)
    )
    usage = (densities / densities.sum(axis=1, keepdims=True))[pdfs == 6].sum(axis=0) + model.weights * (
        model.entry_pdfs == 6
    )
    chosen, own = np.sort(np.argsort(-usage)[:8]), shared.entry_pdfs == 6
    assert shared.is_shared and shared.members[own].tolist() == chosen.tolist()
    np.testing.assert_allclose(shared.weights[own], usage[chosen] / usage[chosen].sum(), rtol=1e-3)


@pytest.mark.parametrize("tau", [0.0, 200.0])
def test_no_sat_iteration_lowers_the_likelihood(trained, tau):
    workers, system = workers_on(trained)
    realign(workers, system.acoustics)
    history = SatTrainer(False, 3, 3, tau).fit_model(workers, system.acoustics)[1]
    assert len(history) == 9 and np.diff(history).min() > -1e-4 and history[-1] > history[0] + 0.3


def test_a_planted_warp_is_undone(trained):
    workers, system = workers_on(trained, 8, warps=(1.0, 1.08))
    realign(workers, system.acoustics)
    warps = workers.by_speaker(
        fit_warps, system.acoustics.front_end, system.chain("vtln").steps[0].basis.small, Step("vtln", Vtln())
    )
    ratios = [warp / warps[f"{name}@1.08"] for name, warp in warps.items() if "@" not in name]
    np.testing.assert_allclose(ratios, 1.08, atol=0.025)


@pytest.mark.parametrize("update", ["exact", "inverse"])
def test_mllr_sat_finds_the_compact_model(rng, update):
    truth = toy.model(rng, dim=4, phones=8, per_state=1, spread=5.0)
    blurred = truth.changed(truth.means + 0.5 * rng.standard_normal(truth.means.shape), 3 * truth.variances)
    voices = [speakers.moved(truth, speakers.affine(rng, 4)) for _ in range(10)]
    stats = [speakers.evidence(rng, voice, 2000).stats(Adapted.of(blurred)) for voice in voices]
    canonical, history = fit_mllr_sat(blurred, stats, MllrSatTrainer(6, update, variance_prior=0))
    assert np.diff(history).min() > (-1e-6 if update == "exact" else -1e-3) and history[1] > history[0]
    np.testing.assert_allclose(canonical.model.variances, truth.variances, rtol=0.25)
    np.testing.assert_allclose(
        speakers.moved(canonical.model, canonical.starts[3]).means, voices[3].means, atol=0.3
    )


@pytest.mark.parametrize("update", ["exact", "inverse"])
def test_mllr_sat_with_classes_removes_what_one_transform_cannot(rng, update):
    truth = toy.model(rng, dim=3, phones=12, per_state=1, spread=5.0)
    is_second = np.arange(truth.num_gaussians) % 2 == 1
    tree = RegressionTree(np.zeros(3, np.int32), 1 + is_second.astype(np.int32))
    blurred, stats = truth.changed(variances=3 * truth.variances), []
    for _ in range(10):
        first, second = (speakers.moved(truth, speakers.affine(rng, 3, 0.2)).means for _ in range(2))
        voice = truth.changed(np.where(is_second[:, None], second, first))
        stats.append(speakers.evidence(rng, voice, 3000).stats(Adapted.of(blurred)))
    options = MllrSatTrainer(6, update, variance_prior=0, min_count=500)
    (single, _), (canonical, history) = (fit_mllr_sat(blurred, stats, options, t) for t in (None, tree))
    assert np.diff(history).min() > (-1e-6 if update == "exact" else -1e-2)
    np.testing.assert_allclose(canonical.model.variances, truth.variances, rtol=0.25)
    assert (single.model.variances / truth.variances).mean() > 1.5
    assert canonical.starts.shape == (10, 3, 4)


def test_an_utterance_too_short_to_align_does_not_stop_training(trained):
    system, data = System(trained / "system"), read_data_dir(trained / "data/train")
    first, second = next(iter(data.by_speaker().values()))[:2]
    counts = []
    for utterances in ([first], [first, replace(second, words=second.words * 100)]):
        workers = Workers(replace(data, utterances=utterances), system.lang)
        realign(workers, system.acoustics)
        stats = workers.total(accumulate, system.acoustics.front_end, system.acoustics.model)
        counts.append(stats.transition_counts.sum())
    assert counts[0] == counts[1] > 0
