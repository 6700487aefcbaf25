import numpy as np
import pytest
import toy
from commands import spk

from spkadapt import System, read_data_dir
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.stats import ModelStats
from spkadapt.train import mmi
from spkadapt.train.em import realign
from spkadapt.train.workers import Workers


def stats_of(model, frames):
    """Every Gaussian gets all the frames (frames x dim)."""
    stats = ModelStats.empty(model)
    stats.entry_counts += len(frames)
    stats.first += frames.sum(axis=0)
    stats.second += np.square(frames).sum(axis=0)
    return stats


def test_the_update_is_the_paper_s(rng):
    model = toy.model(rng, spread=0.2)
    numerator, denominator = (stats_of(model, rng.standard_normal((n, model.dim))) for n in (30, 20))
    updated, smoothing = mmi.extended_baum_welch(model, numerator, denominator, 500), 500 + 2 * 20
    means = (numerator.first - denominator.first + smoothing * model.means) / (10 + smoothing)
    squares = numerator.second - denominator.second + smoothing * (model.variances + model.means**2)
    np.testing.assert_allclose(updated.means, means, atol=1e-5)
    np.testing.assert_allclose(updated.variances, squares / (10 + smoothing) - means**2, rtol=1e-4)


def test_far_competitors_leave_variances_positive_and_no_data_changes_nothing(rng):
    model = toy.model(rng)
    empty, far = ModelStats.empty(model), stats_of(model, 100 + rng.standard_normal((50, model.dim)))
    updated = mmi.extended_baum_welch(model, empty, far, 0)
    assert (updated.means < model.means).all() and (updated.variances > 0.4 * model.variances).all()
    np.testing.assert_allclose(
        mmi.extended_baum_welch(model, empty, empty, 0).variances, model.variances, 1e-5
    )


def test_two_paths_share_each_frame_by_their_boosted_scores(rng):
    model = toy.model(rng, spread=0.1)
    table, features = model.transitions.table, rng.standard_normal((150, model.dim)).astype("f4")
    ids = [1, int(np.flatnonzero(table.phone > table.phone[1])[0])]
    right, wrong = (np.full(150, one, np.int32) for one in ids)
    rows = [
        (0, 1, 1, 2.0, 0.0, right.tobytes()),
        (0, 1, 2, 20.0, 0.0, wrong.tobytes()),
        (1, END, 0, 0.0, 0.0, b""),
    ]
    competitors = mmi.Competitors.of(Lattice.from_rows(0, rows), right, model.transitions)
    scores = GmmScorer(model).log_likelihoods(features).sum(axis=0)[table.pdf[ids]]
    odds = 0.1 * (scores[0] - scores[1]) + 18 - 0.12 * 150
    posteriors = competitors.posteriors(GmmScorer(model), features, 0.12).reshape(150, 2)
    np.testing.assert_allclose(np.log(posteriors[:, 0] / posteriors[:, 1]), odds, atol=0.01)
    np.testing.assert_allclose(posteriors.sum(axis=1), 1)


def test_training_takes_frames_from_the_competitors(trained):
    system, data = System(trained / "system"), read_data_dir(trained / "data/train")
    workers, acoustics = Workers(data.shard(0, 3), system.lang), system.acoustics
    realign(workers, acoustics)
    model = mmi.train_mmi(workers, acoustics, mmi.MmiOptions(3, 0.1, 10))
    before, after = (mmi.gather(workers, acoustics.front_end, one, 0.1) for one in (acoustics.model, model))
    assert before[0].frames == pytest.approx(before[1].frames, rel=0.05)
    assert after[1].frames < 0.7 * before[1].frames


@pytest.mark.slow
def test_sat_with_mmi_after_a_small_vtln_model_is_the_same_as_jobs(studio):
    spk("subset-data-dir --shard=1/6 data/train few")
    models, learn = [], "--learn=vtln.regrow=false --learn=vtln.warp_iters=1 --learn=sat.regrow=false"
    for name, passes, sharding in (("plain", 0, ""), ("threads", 1, ""), ("jobs", 1, "--run=env")):
        spk(f"copy-system system {name}")
        for basis in (studio / name / "bases").iterdir():
            basis.unlink()
        spk(f"learn-bases {sharding} --method=vtln+sat {learn} --learn=sat.mmi_iters={passes} few {name}")
        system = System(name)
        assert system.chain("vtln").start().model is system.acoustics.model
        models.append(system.chain("vtln+sat").start().model)
    assert np.abs(models[1].means - models[0].means).max() > 0.01
    np.testing.assert_allclose(models[2].means, models[1].means, atol=2e-3)
