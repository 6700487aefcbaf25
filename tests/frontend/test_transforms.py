import numpy as np
import pytest

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.frontend import transforms
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.matrix import read_matrix
from spkadapt.io.kaldi.tables import read_table


def test_every_stage_is_kaldis(reference):
    mfcc, cmvn, deltas, final = (
        dict(read_table(f"ark:{reference}/speaker/{name}.ark", MATRIX))
        for name in ("mfcc", "cmvn", "deltas-first", "feats")
    )
    stats, matrix = sum(map(transforms.cmvn_stats, mfcc.values())), read_matrix(reference / "model/final.mat")
    np.testing.assert_allclose(stats, cmvn["fcaw"], rtol=1e-6)
    normalised = {key: transforms.apply_cmvn(one, stats) for key, one in mfcc.items()}
    np.testing.assert_allclose(
        transforms.add_deltas(normalised["fcaw-an406"]), deltas["fcaw-an406"], atol=1e-4
    )
    for key, one in normalised.items():
        context = matrix.shape[1] // 13 // 2
        found = transforms.apply_transform(transforms.splice(one, context, context), matrix)
        np.testing.assert_allclose(found, final[key], atol=1e-4)


def test_variance_normalisation_and_its_reverse(rng):
    features = rng.normal(5, 3, (50, 4)).astype(np.float32)
    stats = transforms.cmvn_stats(features)
    normalised = transforms.apply_cmvn(features, stats, norm_vars=True)
    np.testing.assert_allclose([normalised.mean(axis=0), normalised.std(axis=0) - 1], 0, atol=1e-5)
    np.testing.assert_allclose(
        transforms.apply_cmvn(normalised, stats, True, reverse=True), features, atol=1e-5
    )


def test_deltas_of_a_parabola_are_its_derivatives():
    time = np.arange(30.0)
    found = transforms.add_deltas(time[:, None] ** 2, order=3, window=3)
    expected = np.column_stack([time**2, 2 * time, 2 + 0 * time, 0 * time])
    np.testing.assert_allclose(found[9:-9], expected[9:-9], atol=1e-3)


def test_splicing_repeats_the_ends():
    assert transforms.splice(np.array([[1], [2]]), 2, 1).tolist() == [[1, 1, 1, 2], [1, 1, 2, 2]]


def test_composed_transforms_apply_in_order(rng):
    features, inner, outer = rng.normal(size=(9, 4)), rng.normal(size=(3, 5)), rng.normal(size=(2, 4))
    expected = (features @ inner[:, :4].T + inner[:, 4]) @ outer[:, :3].T + outer[:, 3]
    found = transforms.apply_transform(features, transforms.compose_transforms(outer, inner))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_what_does_not_fit_is_an_error():
    features = np.ones((3, 4), np.float32)
    with pytest.raises(InputError, match="dimension 4, but the transform has 6"):
        transforms.apply_transform(features, np.ones((4, 6)))
    with pytest.raises(InputError, match="CMVN statistics have 2"):
        transforms.apply_cmvn(features, np.ones((2, 3)))
    with pytest.raises(UtteranceError, match="no frames"):
        transforms.apply_cmvn(features, np.zeros((2, 5)))
    with pytest.raises(UtteranceError, match="NaN"):
        transforms.apply_cmvn(features, np.array([[np.inf, 0, 0, 0, 1], [0] * 5]), norm_vars=True)
