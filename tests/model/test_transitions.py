import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.io.files.text import read_fields
from spkadapt.io.kaldi.codecs import INTEGERS, POSTERIOR, Posterior
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_model


@pytest.fixture(scope="module")
def kaldi(reference):
    alignments = dict(read_table(f"ark:{reference}/speaker/ali.ark", INTEGERS))
    return read_model(reference / "model/final.mdl").transitions, alignments


def test_pdfs_are_kaldis(reference, kaldi):
    transitions, alignments = kaldi
    expected = {key: pdfs.tolist() for key, pdfs in read_table(f"ark:{reference}/speaker/pdf.txt", INTEGERS)}
    assert {key: transitions.pdfs_of(ids).tolist() for key, ids in alignments.items()} == expected


def test_phone_times_are_kaldis(reference, kaldi):
    transitions, alignments = kaldi
    found = []
    for key, alignment in alignments.items():
        phones, bounds = transitions.split_phones(alignment)
        found += [
            [key, "1", f"{a / 100:.3f}", f"{(b - a) / 100:.3f}", str(p)]
            for p, a, b in zip(phones, bounds, bounds[1:])
        ]
    assert found == [fields for _, fields in read_fields(reference / "speaker/phones.ctm")]


def test_silence_is_weighted_as_in_kaldi(reference, kaldi):
    transitions, alignments = kaldi
    silence = list(map(int, (reference / "lang/phones/silence.csl").read_text().split(":")))
    for key, expected in read_table(f"ark:{reference}/speaker/post.ark", POSTERIOR):
        found = transitions.weight_silence(Posterior.certain(alignments[key]), silence, 0.0)
        assert POSTERIOR.format(found, True) == POSTERIOR.format(expected, True)


@pytest.mark.parametrize("order", [[0, 1, 3, 4, 5], [1, 0, 3, 5, 4]], ids=["loops first", "loops last"])
def test_a_repeated_phone_is_split_in_either_order_of_self_loops(rng, order):
    transitions = toy.model(rng).transitions
    phones, bounds = transitions.split_phones(np.array(2 * order) + transitions.table.first_id[2, 0, 5])
    assert (phones.tolist(), bounds.tolist()) == ([2, 2], [0, 5, 10])


def test_costs_at_unit_scales_are_the_probabilities(rng):
    transitions = toy.model(rng).transitions
    np.testing.assert_allclose(transitions.costs(1, 1), -transitions.log_probs, atol=1e-6)
    # Without the self-loop, each of silence's three other moves has a third of the probability.
    np.testing.assert_allclose(transitions.costs(1, 0)[1:5], [0, *[np.log(3)] * 3], atol=1e-6)


def test_reestimation_floors_and_leaves_unseen_states(rng):
    transitions = toy.model(rng).transitions
    counts = np.zeros(transitions.num_ids)
    counts[-6:] = [30, 10, 100, 0, 1, 2]
    found = np.exp(transitions.reestimated(counts).log_probs[-6:])
    np.testing.assert_allclose(found, [0.75, 0.25, 0.99, 0.01, 0.75, 0.25], atol=1e-4)


@pytest.mark.parametrize("bad", [0, -1, 10**6])
def test_an_alignment_of_another_model_is_an_error(rng, bad):
    transitions = toy.model(rng).transitions
    for use in (transitions.pdfs_of, transitions.split_phones):
        with pytest.raises(InputError, match="another model"):
            use(np.array([1, bad]))
