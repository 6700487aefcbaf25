import gzip
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.io.fst.transducer import read_fst
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.search.rescore import Grammar

SPOKEN = ("A", "B", "É", "D")
WORDS = Symbols.numbered([*SPOKEN, "#0", "<s>", "</s>"])
SENTENCES = [words for length in range(5) for words in itertools.product(SPOKEN, repeat=length)][::3]
SMALL = (
    "\\data\\\nngram 1=4\nngram 2=2\n\n\\1-grams:\n-99 <s> -0.5\n-0.5 A -0.25\n-0.6 É\n-0.4 </s>\n\n"
    "\\2-grams:\n-0.1 <s> A\n-0.2 A </s>\n\n\\end\\\n"
)


def literal_scores(path):
    """Each sentence's log-probability, by the definition of backing off."""
    rows = [line.split("\t") for line in path.read_text("utf-8").splitlines() if "\t" in line]
    values = {tuple(row[1].split()): float(row[0]) for row in rows}
    backoffs = {tuple(row[1].split()): float(row[2]) for row in rows if len(row) > 2}

    def value(gram):
        return values[gram] if gram in values else backoffs.get(gram[:-1], 0) + value(gram[1:])

    return [sum(value(("<s>", *s, "</s>")[: end + 2]) for end in range(len(s) + 1)) for s in SENTENCES]


def model_scores(model):
    sentences = ([WORDS.ids[word] for word in ("<s>", *s, "</s>")] for s in SENTENCES)
    return [sum(model.log_probability(ids[: end + 1]) for end in range(1, len(ids))) for ids in sentences]


def graph_scores(fst, scale=1):
    grammar, scores = Grammar(fst), []
    for sentence in SENTENCES:
        rows = [(place, place + 1, WORDS.ids[word], 0, 0, b"") for place, word in enumerate(sentence)]
        lattice = grammar.rescore(Lattice.from_rows(0, [*rows, (len(rows), END, 0, 0, 0, b"")]), scale)
        scores.append(-lattice.graph_costs.sum() / math.log(10) / scale)
    return scores


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_model_and_graph_follow_the_definition(rng, tmp_path, order, holes):
    path = toy.write_arpa(tmp_path / "a", rng, SPOKEN, order)
    if holes:  # Suffixes go missing, and histories lose all of their n-grams.
        lines = path.read_text("utf-8").split("\n")
        path.write_text("\n".join(x for x in lines if "\tA B" not in x and "\tD É " not in x), "utf-8")
    model, expected = read_arpa(path, WORDS), literal_scores(path)
    assert len(model.orders) == order
    np.testing.assert_allclose(model_scores(model), expected, atol=1e-9)
    np.testing.assert_allclose(graph_scores(grammar_fst(model)), expected, atol=1e-5)


@pytest.mark.parametrize("order", [2, 4])
def test_the_graph_is_equivalent_to_that_of_kaldis_compiler(rng, tmp_path, order):
    pytest.importorskip("kaldilm")
    path = toy.write_arpa(tmp_path / "a", rng, SPOKEN, order)
    WORDS.write(tmp_path / "words")
    program = "import kaldilm; kaldilm.arpa2fst('a', 'G', disambig_symbol='#0', read_symbol_table='words')"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True)
    ours, kaldis = grammar_fst(read_arpa(path, WORDS)), read_fst(tmp_path / "G")
    for scale in (1, -1):
        np.testing.assert_allclose(graph_scores(ours, scale), graph_scores(kaldis, scale), atol=1e-3)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_pruning_keeps_distributions_and_loses_more_the_harder_it_is(rng, tmp_path, order):
    full = read_arpa(toy.write_arpa(tmp_path / "a", rng, SPOKEN, order), WORDS)
    assert prune(full, 10**6) is full
    following, losses = [1, 2, 3, 4, WORDS.ids["</s>"]], []
    for most in (20, 6, 0):
        model = prune(full, most)
        assert most <= sum(map(len, model.orders[1:])) <= most * (order - 1)
        for history in [[WORDS.ids["<s>"]], *rng.integers(1, 5, (10, 3)).tolist()]:
            assert sum(10 ** model.log_probability([*history, w]) for w in following) == pytest.approx(
                1, abs=1e-4
            )
        scores, exact = model_scores(model), np.array(model_scores(full))
        np.testing.assert_allclose(graph_scores(grammar_fst(model)), scores, atol=1e-5)
        losses.append(10**exact @ np.abs(exact - scores))
    assert losses[0] < losses[2]


@pytest.mark.parametrize(
    "data",
    [
        ("Made by hand; see \\data\\ below\n\n" + SMALL + "and a remark\n").encode(),
        SMALL.replace("\n", " \r\n").replace(" ", "\t ").encode("utf-16"),
        gzip.compress(SMALL.encode("utf-8-sig")),
        SMALL.replace("\n\n", "\n").replace("=", " = ").strip().encode(),
        SMALL.replace(" A", " a").replace("É", "e\u0301").replace("s>", "S>").encode(),
        SMALL.replace("-0.1 ", "-1e-1 ").replace("-99", "-inf").replace("-0.4 </s>", "-.4 </s> 0").encode(),
        SMALL.replace("2=2", "2=2\nngram 3=0").replace("\\end", "\\3-grams:\n\n\\end").encode(),
        SMALL.replace("2=2", "2=9").replace("-0.1 <s> A", "-0.1 <s> A -3").encode(),
        SMALL.replace(
            "\n\n\\end", "\n-1 A OTHER\n-1 </s> A\n-1 A <s>\n-1 B A\n-1 A #0\n-2 <s> a\n\\end"
        ).encode(),
    ],
    ids=[
        "remarks",
        "windows",
        "gzip",
        "dense",
        "case",
        "numbers",
        "empty order",
        "sloppy",
        "unusable n-grams",
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "clean").write_text(SMALL, "utf-8")
    (tmp_path / "theirs").write_bytes(data)
    clean, theirs = (grammar_fst(read_arpa(tmp_path / name, WORDS)) for name in ("clean", "theirs"))
    assert (theirs.start, theirs.arcs.tolist(), theirs.finals.tolist()) == (
        clean.start,
        clean.arcs.tolist(),
        clean.finals.tolist(),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "data", "not an ARPA model"),
        ("\\end\\", "", "truncated"),
        ("-0.6 É", "-0,6 É", "line 8: expected a log-probability"),
        ("-0.6 É", "nan É", "line 8"),
        ("-0.1 <s> A", "-0.1 A", "line 12"),
        ("\\2-grams", "\\7-grams", "line 11.*out of place"),
        ("-0.4 </s>\n", "", "no sentence could end"),
        ("A -0.25\n-0.6 É", "X -0.25\n-0.6 Y", "no words in common"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, old, new, message):
    (tmp_path / "a").write_text(SMALL.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        read_arpa(tmp_path / "a", WORDS)
