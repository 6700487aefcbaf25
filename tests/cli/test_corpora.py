import miniature
import pytest
from corpus_trees import an4_tree, archive, blanket_sounds, speechocean_tree

from spkadapt.cli.main import run
from spkadapt.io.data.datadir import read_data_dir


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_download_prepare_validate(tmp_path, capsys):
    archive(an4_tree(tmp_path / "an4-main"), tmp_path / "mirror/an4.tar.gz")
    assert run(["download-corpus", f"--mirror={(tmp_path / 'mirror').as_uri()}", "an4", "copy"]) == 0
    assert run(["prepare-corpus", "an4", "copy", "data/an4"]) == 0
    assert run(["validate-data-dir", "--lexicon=data/an4/lexicon.txt", "data/an4/train"]) == 0
    assert capsys.readouterr().out == "32 utterances, 4 speakers, 64 words, 3.2 s of audio\n"


def test_speechocean_and_noise(tmp_path, capsys):
    speechocean_tree(tmp_path / "so")
    blanket_sounds(tmp_path / "sounds")
    assert run(["prepare-corpus", "speechocean", "so", "data"]) == 0
    assert len(read_data_dir("data/eval").utterances) == 30
    assert run(["prepare-corpus", "noise", "sounds", "so", "noises"]) == 0
    assert "babble rain restaurant street train wind" in capsys.readouterr().err


def test_too_much_missing_audio_fails_the_command(tmp_path, capsys):
    miniature.aurora4(tmp_path / "discs", 1, 1, 1, 2)
    next(tmp_path.glob("discs/aurora4/test_02_16k/*/*01.wv1")).unlink()
    line = ["prepare-corpus", "--cmudict=discs/cmudict.dict", "aurora4", "discs", "data"]
    assert run([*line, "--max-skipped=0"]) == 1
    assert "skipping 440c02011" in capsys.readouterr().err
    assert run(line) == 0
    assert [u.key for u in read_data_dir("data/test02").utterances] == ["440c02021"]


def test_synthesis_says_what_it_is(capsys):
    sizes = ["--train-speakers=2", "--train-utterances=3", "--test-speakers=1", "--test-utterances=1"]
    assert run(["synthesise-corpus", *sizes, "data"]) == 0
    assert "the speech is synthetic" in capsys.readouterr().err
    assert len(read_data_dir("data/train").utterances) == 6


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("prepare-corpus timit . out", 2, "make-data-dir"),
        ("prepare-corpus wsj . out", 2, "--cmudict"),
        ("prepare-corpus --lm=bcb05cnp an4 . out", 2, "only for wsj"),
        ("prepare-corpus an4 . . out", 2, "at most 1"),
        ("prepare-corpus an4 . out", 1, "is not AN4"),
        ("prepare-corpus speechocean . out", 1, "is not speechocean762"),
        ("prepare-corpus noise . out", 1, "no street.flac or city.ogg"),
        ("download-corpus wsj out", 1, "cannot be downloaded"),
        ("download-corpus --mirror=folder an4 out", 1, "must start with"),
    ],
)
def test_mistakes(tmp_path, capsys, line, status, cause):
    assert run(line.split()) == status
    assert cause in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
