"""HTK's master label files."""

from pathlib import Path

import pytest
from commands import refusal, spk

from spkadapt.core.errors import InputError
from spkadapt.io.data.transcript_files import match_transcripts, read_text_lines, read_texts, read_transcript
from spkadapt.io.files.text import read_exact_fields, read_lists


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mlf(text, name="all.mlf"):
    Path(name).write_text(f"#!MLF!#\n{text}\n", "utf-8")
    return name


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("GO\nON", "GO ON"),
        ("", ""),
        ("0 100 <s> -5.1\n100 200 GO -310.25\n200 200 sp -0.1\n200 300 ON 12\n300 400 </s> -2", "GO ON"),
        ("!ENTER\nSENT-START\nGO\n!EXIT", "GO"),
        ("0 1 sil -2 SENT-START\n1 2 g+ow -3.5 GO -7.0\n2 3 g-ow -1\n3 4 ah -2 A", "GO A"),
        ("0 1 s2 -1 g -5 GO\n1 2 s3 -1\n2 3 s2 -1 ow -4\n3 4 s2 -1 ah -2 A", "GO A"),
        ("g GO\now\nah A", "GO A"),
        ("GO\n///\nNO", "GO"),
        ("7\n0 100 8\n100 200 9 -3.5\n200 TEN\n11 -2.5", "7 8 9 TEN 11"),
        ('\\\'EM\n"\'TIS"\nDON\'T\n\'CAUSE\n"NEW YORK"\n"."', "'EM 'TIS DON'T 'CAUSE NEW_YORK ."),
        ('CAF\\303\\211\n\\"QUOTE', 'CAF\u00c9 "QUOTE'),
    ],
)
def test_the_words_of_an_entry(labels, words):
    assert read_texts(mlf(f'"*/a.lab"\n{labels}\n.')) == {"a": words.split()}


@pytest.mark.parametrize(
    ("patterns", "keys"),
    [
        (['"*/a.lab"', '"/data/mfc/b.1.rec"', "c.lab", '"*d.lab"', '"*/my e.*"'], "a b.1 c d my_e"),
        (['"*/ann/a.lab"', '"*/bob/a.lab"', '"*/bob/b.lab"'], "ann-a bob-a b"),
        (['"C:\\data\\001.rec"', '"*\\\\b.lab"', '"*/\\303\\251.lab"'], "001 b \u00e9"),
    ],
)
def test_patterns_give_keys(patterns, keys):
    assert list(read_texts(mlf("\n#!MLF!#\n".join(f"{one}\nGO\n." for one in patterns)))) == keys.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"*/a.lab"\nGO', "is cut off"),
        ('"*/a.lab"\nGO\n"*/b.lab"\nNO\n.', "line 4: the labels before"),
        ('"*/a.lab"\nGO\n.\nNO\n.', "line 5: expected the name of one file"),
        ('"*/a*.lab"\nGO\n.', "expected the name of one file"),
        ('"*" -> "labels"', "labels in other files"),
        ('"*/a.lab"\nGO ON\n.', "line 3: several labels on a line"),
        ('"*/a.lab"\nGO\n.\n"*/a.rec"\nNO\n.', "lines 2 and 5"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_texts(mlf(text))


def test_either_side_is_scored_as_kaldis_text_is():
    mlf('"*/a.lab"\nGO\nON\n.\n"*/b.lab"\nNO\n.', "ref.mlf")
    mlf('"out/b.rec"\n0 9 NO -1.5\n.\n"out/a.rec"\n0 5 SO -2.5\n5 9 ON -3.5\n.', "hyp.mlf")
    Path("ref.txt").write_text("a GO ON\nb NO\n")
    Path("hyp.txt").write_text("a SO ON\nb NO\n")
    for line in ("compute-wer {} {}", "compute-wer-bootci {} {}", "align-text {} {} ark,t:-"):
        expected = spk(line.format("ark:ref.txt", "ark:hyp.txt")).out
        for pair in (("ref.mlf", "hyp.mlf"), ("ref.txt", "hyp.mlf"), ("ark:ref.mlf", "hyp.txt")):
            assert spk(line.format(*pair)).out == expected
    assert "[ 1 / 3," in spk("compute-wer ref.mlf hyp.mlf").out
    assert "cut off" in refusal(f"compute-wer ref.mlf {mlf('a.rec')}")


def test_entries_are_matched_to_audio_in_other_folders():
    name = mlf('"/labels/ann/a.lab"\nGO\n.\n"*/bob/a.lab"\nNO\n.\n"labels/b.lab"\nON\n.')
    paths = {"1": Path("wav/ann/a.wav"), "2": Path("wav/bob/a.wav"), "3": Path("wav/b.wav")}
    matched = match_transcripts(read_text_lines(name, master_labels=True), name, paths)
    assert matched == {"1": ["GO"], "2": ["NO"], "3": ["ON"]}


@pytest.mark.parametrize("read", [read_lists, read_exact_fields, read_transcript])
def test_other_readers_refuse_one(read):
    with pytest.raises(InputError, match="is a master label file"):
        list(read(mlf('"*/a.lab"\nGO\n.')))
