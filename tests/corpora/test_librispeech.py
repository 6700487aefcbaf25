import pocketsphinx_stand_in
import pytest
from commands import refusal, spk
from corpus_trees import archive, librispeech_tree, put, tone

from spkadapt.corpora import librispeech
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import DataDir, read_data_dir


@pytest.fixture(autouse=True)
def _pocketsphinx(tmp_path, monkeypatch):
    files = put(tmp_path / "dict", ["go G OW", "go(2) G AH"]), put(tmp_path / "trigram", b"the trigram")
    pocketsphinx_stand_in.install(monkeypatch, tmp_path, *files)
    monkeypatch.chdir(tmp_path)


def keys(data):
    return sorted(u.key for u in data.utterances)


def test_the_published_layout(tmp_path):
    librispeech_tree(tmp_path / "corpus/LibriSpeech")
    sets = librispeech.prepare(tmp_path / "corpus", tmp_path / "out")
    assert list(sets["train"].by_speaker()) == ["1", "2", "3"] and len(sets["train"].utterances) == 6
    assert (tmp_path / "out/eval/spk2gender").read_text() == "10 m\n20 f\n"
    assert list(sets["dev"].by_speaker()) == ["100"]
    assert keys(sets["dev_enrol1"]) == ["100-7-0003"]
    assert keys(sets["dev"]) == ["100-7-0000", "100-7-0006"]
    assert read_data_dir("out/train").utterances[0].words == ["go", "don't"]
    assert (tmp_path / "out/lexicon.txt").read_text() == "<unk> SPN\ngo G AH\ngo G OW\n"
    assert (tmp_path / "out/lm.bin").read_bytes() == b"the trigram"


def test_the_download_joins_the_parts(tmp_path):
    for part in ("train-clean-5", "dev-other", "test-clean"):
        archive(librispeech_tree(tmp_path / part / "LibriSpeech", [part]), tmp_path / f"mirror/{part}.tar.gz")
    spk(f"download-corpus --checksums=false --mirror={(tmp_path / 'mirror').as_uri()} librispeech corpus")
    spk("prepare-corpus librispeech corpus out")
    assert list(read_data_dir("out/train").by_speaker()) == ["1", "3"]


def test_a_split_copy_is_decoded_into_the_output(tmp_path):
    copy = tmp_path / "copy"
    for name, data in librispeech.prepare(librispeech_tree(tmp_path / "corpus"), copy).items():
        put(copy / name / "wav.scp", [f"{u.key} audio/a.opus" for u in data.utterances])
        put(copy / name / "text", [f"{u.key} GO" for u in data.utterances])
    tone(copy / "audio/a.opus", 0.5, format="OGG", subtype="OPUS")
    (utterance,) = librispeech.prepare(copy, tmp_path / "out")["dev_enrol1"].utterances
    assert utterance.audio == str(tmp_path / "out/audio/100/100-7-0003.wav") and utterance.words == ["go"]
    assert read_audio(utterance.audio).seconds == pytest.approx(0.5, abs=0.02)


def test_an_incomplete_copy_is_refused(tmp_path):
    librispeech_tree(tmp_path / "untrainable", ["test-clean"])
    assert "a training part" in refusal("prepare-corpus librispeech untrainable out")
    (librispeech_tree(tmp_path / "corpus") / "dev-other/3/7/3-7-0001.flac").unlink()
    assert "3-7-0001.flac is missing" in refusal("prepare-corpus librispeech corpus out")


def test_the_split_rule_chooses_the_real_enrolment(shared):
    """The copy holds only the scored and the enrolling utterances, so the scored ones cannot be checked."""
    source = shared / "corpora/librispeech"
    parts = [read_data_dir(source / name) for name in ("dev", "dev_enrol5")]
    speaker = next(iter(parts[0].by_speaker()))
    spoken = [u for part in parts for u in part.by_speaker()[speaker]]
    sets = librispeech.split_test(DataDir(spoken, parts[0].facts))
    for amount in ("1", "5"):
        expected = read_data_dir(source / f"dev_enrol{amount}").of_speakers([speaker])
        assert keys(sets[f"eval_enrol{amount}"]) == keys(expected)
