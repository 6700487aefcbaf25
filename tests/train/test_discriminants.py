import numpy as np
import pytest
import speakers
from commands import spk
from scipy.stats import multivariate_normal

from spkadapt.system.directory.system import System
from spkadapt.train.clusters import moments_by
from spkadapt.train.discriminants import Classes, information, lda, mida


def moments(frames, labels, groups):
    counted, dim = moments_by(labels, frames.astype("f4"), len(groups)), frames.shape[1]
    parts = [frames[groups[labels] == group] for group in range(groups.max() + 1)]
    return counted[:, 0], counted[:, 1 : dim + 1], np.array([part.T @ part for part in parts])


def test_lda_finds_the_direction_that_parts_the_classes(rng):
    mixing, labels = rng.standard_normal((4, 4)), rng.integers(3, size=5000)
    hidden = rng.standard_normal((5000, 4)) + np.outer(3 * labels, [1, 0, 0, 0])
    frames = hidden @ mixing
    counts, sums, (scatter,) = moments(frames, labels, np.zeros(3, int))
    projected = frames @ lda(counts, sums, scatter, 1)[0]
    assert abs(np.corrcoef(projected, hidden[:, 0])[0, 1]) > 0.999
    assert projected[labels == 1].std() == pytest.approx(1, abs=0.06)


def test_mida_with_one_covariance_keeps_the_plane_of_the_means(rng):
    labels, groups = rng.integers(3, size=20000), np.zeros(3, np.int32)
    frames = (rng.standard_normal((20000, 4)) + 2 * np.eye(4)[labels]) @ rng.random((4, 4))
    counts, sums, scatters = moments(frames, labels, groups)
    by_lda, by_mida = (
        lda(counts, sums, scatters[0], 2),
        mida(counts, sums, scatters, groups, frames, labels, 2),
    )
    correlations = np.corrcoef(by_lda @ frames.T, by_mida @ frames.T).diagonal(2)
    assert np.abs(correlations) == pytest.approx(1, abs=0.01)


def test_mida_finds_a_difference_of_spread_that_lda_passes_over(rng):
    labels, groups = rng.integers(4, size=40000), np.array([0, 0, 1, 1], np.int32)
    hidden = rng.standard_normal((40000, 4))
    hidden[:, 0] += 3 * (labels % 2)
    hidden[:, 1] += 0.3 * (labels == 3)
    hidden[:, 2] += 0.15 * (labels == 3)
    hidden[:, 2] *= np.where(labels < 2, 0.3, 2)
    frames = hidden @ rng.standard_normal((4, 4))
    counts, sums, scatters = moments(frames, labels, groups)

    def explained(matrix):
        return np.square(np.corrcoef(matrix @ frames.T, hidden.T)[:2, 2:]).sum(axis=0)

    assert explained(lda(counts, sums, scatters.sum(axis=0), 2))[2] < 0.5
    np.testing.assert_allclose(
        explained(mida(counts, sums, scatters, groups, frames, labels, 2)), [1, 0, 1, 0], atol=0.02
    )


def test_mida_counts_one_difference_of_spread_only_once(rng):
    """Six directions all tell the loud half from the quiet one, and only the first tells anything else."""
    labels, groups = rng.integers(4, size=40000), np.array([0, 0, 1, 1], np.int32)
    frames = rng.standard_normal((40000, 7))
    frames[:, 0] += 1.5 * (labels % 2)
    frames[:, 1:] *= np.where(labels < 2, 0.1, 3)[:, None]
    projected = frames @ mida(*moments(frames, labels, groups), groups, frames, labels, 3).T
    assert abs(np.corrcoef(projected[:, 0], frames[:, 0])[0, 1]) > 0.99


@pytest.mark.parametrize("scale", [1.0, 0.4])
def test_the_information_and_its_gradient(rng, scale):
    roots, groups, matrix = rng.standard_normal((2, 5, 9)), np.array([0, 1, 1]), rng.random((2, 5))
    classes = Classes(rng.dirichlet(np.ones(3)), rng.random((3, 5)), groups, roots @ roots.transpose(0, 2, 1))
    frames, labels = rng.standard_normal((20, 5)), rng.integers(3, size=20)

    def at(flat):
        return information(flat.reshape(2, 5), classes, frames, labels, scale)

    spreads = matrix @ classes.withins[groups] @ matrix.T * np.eye(2)
    densities = [
        multivariate_normal(matrix @ m, s).pdf(frames @ matrix.T) ** scale
        for m, s in zip(classes.means, spreads)
    ]
    ratios = np.array(densities)[labels, range(20)] / (classes.priors @ densities)
    assert at(matrix)[0] == pytest.approx(np.log(ratios).mean())
    numerical = speakers.numerical_gradient(lambda flat: at(flat)[0], matrix.ravel())
    np.testing.assert_allclose(at(matrix)[1].ravel(), numerical, atol=1e-6)


def test_a_system_trained_with_mida_has_another_subspace_and_recognises(studio):
    sizes = "--dim=20 --num-leaves=150 --num-gaussians=300 --num-iters=3 --left-context=2 --right-context=2"
    for name in ("lda", "mida"):
        spk(f"train-lda-mllt --criterion={name} {sizes} data/train system {name}")
    first, second = (np.linalg.qr(System(n).acoustics.front_end.projection.T)[0] for n in ("lda", "mida"))
    assert np.linalg.svd(first.T @ second)[1].min() < 0.9
    spk("make-system mida data/lm.arpa decoder")
    assert float(spk("evaluate --method=si decoder data/test row.json").err.split("WER ")[1]) < 50
