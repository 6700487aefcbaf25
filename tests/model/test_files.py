from dataclasses import replace

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.model.files import read_model, write_model
from spkadapt.model.scoring import GmmScorer


def assert_same(found, expected):
    for name in ("means", "variances", "weights", "offsets", "members"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=3e-6)
    assert found.transitions.topology.phones == expected.transitions.topology.phones
    np.testing.assert_array_equal(found.transitions.triples, expected.transitions.triples)
    np.testing.assert_allclose(found.transitions.log_probs, expected.transitions.log_probs, rtol=1e-6)


def test_kaldis_model_is_written_back_to_float_precision(reference, tmp_path):
    original = (reference / "model/final.mdl").read_bytes()
    model = read_model(reference / "model/final.mdl")
    assert (model.num_pdfs, model.num_gaussians, model.dim, model.is_shared) == (640, 9068, 40, False)
    write_model(tmp_path / "a", model)
    written, head = (tmp_path / "a").read_bytes(), original.index(b"<GCONSTS>")
    assert (len(written), written[:head]) == (len(original), original[:head])
    assert_same(read_model(tmp_path / "a"), model)


def test_text_is_kaldis_word_for_word_constants_included(reference, tmp_path):
    model = read_model(reference / "model/mono.mdl")
    assert_same(read_model(reference / "model/mono.mdl.txt"), model)
    write_model(tmp_path / "a", model, binary=False)
    ours, kaldis = (path.read_text().split() for path in (tmp_path / "a", reference / "model/mono.mdl.txt"))
    differing = np.array([pair for pair in zip(ours, kaldis, strict=True) if pair[0] != pair[1]], float)
    np.testing.assert_allclose(*differing.T, rtol=3e-6)


@pytest.mark.parametrize(("pool", "binary"), [(None, True), (None, False), (10, True)])
def test_round_trip(rng, tmp_path, pool, binary):
    model = toy.model(rng, pool=pool)
    write_model(tmp_path / "a", model, binary)
    assert_same(read_model(tmp_path / "a"), model)


def test_a_pool_exports_to_kaldi_with_the_same_likelihoods(rng, tmp_path):
    model = toy.model(rng, pool=10)
    write_model(tmp_path / "a", model, kaldi=True)
    assert (tmp_path / "a").read_bytes().startswith(b"\0B<TransitionModel>")
    features, _ = toy.sample(rng, model, 20)
    scores = (
        GmmScorer(one, exact=True).log_likelihoods(features) for one in (model, read_model(tmp_path / "a"))
    )
    np.testing.assert_allclose(*scores, atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<NUMPDFS> 14", "<NUMPDFS> 13", "pdfs that the model lacks"),
        ("<NUMPDFS> 14", "<NUMPDFS> 2000000000", "truncated"),
        ("<DIMENSION> 5", "<DIMENSION> 6", "sizes within pdf 0"),
        ("<Triples> 14 \n1 0", "<Triples> 14 \n9 0", "topology lacks"),
        ("<Transition> 1 0.25", "<Transition> 7 0.25", "invalid transition"),
        ("<Transition> 1 0.25", "<Transition> 0 0.25", "two self-loops"),
        ("<PdfClass>", "<ForwardPdfClass>", "chain models"),
        ("<INV_VARS>  [\n  ", "<INV_VARS>  [\n  -", "invalid variances"),
        ("<WEIGHTS>  [ ", "<WEIGHTS>  [ -", "invalid weights"),
        ("<LogProbs> \n [ 0 -", "<LogProbs> \n [ 0 9", "transition probabilities"),
    ],
)
def test_a_corrupt_model_is_an_error(rng, tmp_path, old, new, message):
    path = tmp_path / "bad.mdl"
    write_model(path, toy.model(rng), binary=False)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"bad\.mdl: .*{message}"):
        read_model(path)


def test_a_pool_cannot_name_gaussians_that_it_lacks(rng):
    model = toy.model(rng, pool=10)
    with pytest.raises(InputError, match="Gaussian 10"):
        replace(model, members=model.members + 1)
