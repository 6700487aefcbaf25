import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.kaldi.codecs import INTEGERS
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_model
from spkadapt.model.tree import SPLIT, Node, Tree, frame_contexts, read_tree, write_tree


def tree_of(path, body, shape="3 1"):
    path.write_text(f"ContextDependency {shape} ToPdf {body} EndContextDependency ")
    return read_tree(path)


@pytest.mark.parametrize(("source", "target"), [("tree", "tree"), ("tree", "tree.txt"), ("tree.txt", "tree")])
def test_kaldis_tree_is_written_back_byte_for_byte(reference, tmp_path, source, target):
    write_tree(tmp_path / "a", read_tree(reference / "model" / source), binary=target == "tree")
    assert (tmp_path / "a").read_bytes() == (reference / "model" / target).read_bytes()


def test_the_tree_gives_kaldis_transition_model_and_pdfs(reference):
    tree, transitions = (
        read_tree(reference / "model/tree"),
        read_model(reference / "model/final.mdl").transitions,
    )
    np.testing.assert_array_equal(tree.transitions(transitions.topology).triples, transitions.triples)
    _, alignment = next(read_table(f"ark:{reference}/speaker/ali.ark", INTEGERS))
    events = zip(
        frame_contexts(transitions, alignment, 3, 1).tolist(), transitions.table.hmm_state[alignment]
    )
    assert [tree.pdf(*event) for event in events] == transitions.pdfs_of(alignment).tolist()


def test_a_deep_tree_needs_no_recursion(tmp_path):
    tree = tree_of(tmp_path / "a", "SE 0 [ 7 ] { CE 0 " * 3000 + "CE 1 " + "} " * 3000)
    write_tree(tmp_path / "b", tree)
    assert [read_tree(tmp_path / "b").pdf((left, 1, 1), 0) for left in (7, 8)] == [0, 1]


@pytest.mark.parametrize(
    ("body", "shape"),
    [
        ("CE 0", "3 3"),
        ("CE -2", "3 1"),
        ("SE 3 [ 1 ] { CE 0 CE 1 }", "3 1"),
        ("SE 0 [ 1 ] { CE 0 }", "3 1"),
        ("TE 0 2000000000 ( CE 0 )", "3 1"),
    ],
)
def test_a_corrupt_tree_is_an_error(tmp_path, body, shape):
    with pytest.raises(InputError, match="bad-tree"):
        tree_of(tmp_path / "bad-tree", body, shape)


def test_a_cycle_is_refused():
    with pytest.raises(InputError, match="invalid node"):
        Tree(1, 0, [Node(SPLIT, 0, [1], [0, 0])])


@pytest.mark.parametrize("phone", [0, 2])
def test_an_unknown_phone_is_an_error(tmp_path, phone):
    with pytest.raises(InputError, match="no pdf for the phones"):
        tree_of(tmp_path / "a", "TE 1 2 ( NULL CE 0 )").pdf((1, phone, 1), 0)
