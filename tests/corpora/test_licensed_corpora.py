import shutil
import subprocess

import miniature
import numpy as np
import packing
import pytest

from spkadapt.core.errors import InputError
from spkadapt.core.tally import Tally
from spkadapt.corpora import aurora4, wsj, wsj_text
from spkadapt.corpora.lzw import uncompress
from spkadapt.corpora.task import LEXICON
from spkadapt.corpora.validation import validate
from spkadapt.corpora.wsj_text import normalise_transcript
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import Pronunciation, read_lexicon
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import read_data_dir


@pytest.fixture(scope="module")
def discs(tmp_path_factory):
    return miniature.wsj(tmp_path_factory.mktemp("wsj"), 2, 5, 1, 3)


@pytest.fixture(scope="module")
def aurora(tmp_path_factory):
    return miniature.aurora4(tmp_path_factory.mktemp("aurora4"), 2, 4, 1, 2)


@pytest.fixture(scope="module")
def prepared(discs, tmp_path_factory):
    out = tmp_path_factory.mktemp("data")
    names = wsj.prepare([discs.root / "LDC93S6B", discs.root / "LDC94S13B"], out, discs.root / "cmudict.dict")
    return out, {name: read_data_dir(out / name) for name in names}


def test_transcripts_are_normalised_as_in_kaldi():
    raw = r"[loud_breath] I\. B\. M\. isn\'t . <and> [<door_slam] [tap>] [ring/] \%PERCENT [/ring] \-\-DASH ~"
    assert normalise_transcript(raw) == ["<NOISE>", "I.", "B.", "M.", "ISN'T", "AND", "PERCENT", "-DASH"]


def test_marks_of_mispronunciation_and_length_are_no_part_of_a_word():
    raw = r"*nuclear* th:e so: *a:nd* \:COLON * \,COMMA"
    assert normalise_transcript(raw) == ["NUCLEAR", "THE", "SO", "AND", ":COLON", ",COMMA"]


def test_spoken_punctuation_is_said_as_its_name():
    names = {
        "comma": "K AA",
        "double": "D AH",
        "quote": "K W",
        "left": "L EH",
        "em": "EH M",
        "single": "S IH",
    }
    dictionary = [Pronunciation(word, tuple(phones.split())) for word, phones in names.items()]
    words = [",COMMA", '"DOUBLE-QUOTE', "(LEFT-PAREN", "'SINGLE-QUOTE", "'EM", "-UNHEARD"]
    assert {entry.word: " ".join(entry.phones) for entry in wsj_text._look_up(words, dictionary)} == {
        ",COMMA": "K AA",
        '"DOUBLE-QUOTE': "D AH K W",
        "(LEFT-PAREN": "L EH P ER EH N",
        "'SINGLE-QUOTE": "S IH K W",
    }


def test_speakers_whose_gender_the_discs_lack(discs, tmp_path, caplog):
    shutil.copytree(discs.root / "LDC93S6B", tmp_path / "copy")
    for table in (tmp_path / "copy").rglob("*spkrinfo.txt"):
        table.write_text(
            "".join(f"{row}\n" for row in table.read_text().splitlines() if not row.startswith("010"))
        )
    wsj.prepare([tmp_path / "copy"], tmp_path / "out", discs.root / "cmudict.dict")
    assert "such as 010" in caplog.text and "wsj0-train-spkrinfo.txt" in caplog.text
    assert not (tmp_path / "out/train/spk2gender").exists() and (tmp_path / "out/eval/spk2gender").exists()
    (tmp_path / "copy/wsj0-train-spkrinfo.txt").write_text("; Speaker M or F\n010 F 30\n")
    wsj.prepare([tmp_path / "copy"], tmp_path / "out", discs.root / "cmudict.dict")
    assert read_data_dir(tmp_path / "out/train").facts["spk2gender"]["010"] == "f"


@pytest.mark.parametrize("widest", [10, 12, 16])
def test_compress_format(rng, widest):
    data = b"a" * 300 + rng.integers(97, 123, 250_000 if widest == 16 else 20_000, np.uint8).tobytes()
    packed = packing.compress(data, widest)
    assert b"".join(uncompress(packed, "a.z")) == data
    if shutil.which("gzip"):
        assert subprocess.run(["gzip", "-dc"], input=packed, capture_output=True).stdout == data
    with pytest.raises(InputError, match=r"a\.z is a damaged"):
        list(uncompress(packed[:3] + b"\xff" * 20, "a.z"))


def test_wsj_sets_hold_the_words_that_were_spoken(discs, prepared):
    _, sets = prepared
    assert list(sets["train_si84"].by_speaker()) == ["010", "011"]
    assert list(sets["train_si284"].by_speaker()) == ["010", "011", "460", "461"]
    assert list(sets["eval"].by_speaker()) == ["440_20k", "440_5k", "4o0_20k", "4o0_5k"]
    assert sets["train"].facts["spk2gender"]["011"] == discs.voices["011"].gender
    assert sets["train"].transcripts()["010c0202"] == ["<NOISE>", *discs.spoken["010c0202"]]
    for name, size in (("dev", 6), ("eval", 12)):
        assert [u.words for u in sets[name].utterances] == [
            discs.spoken[k[-8:]] for k in sets[name].transcripts()
        ]
        assert len(sets[name].utterances) == size


def test_wsj_speakers_enrol_on_the_other_task(prepared):
    _, sets = prepared
    assert sets["nov92_5k_enrol100"].transcripts().keys() == sets["nov92_20k"].transcripts().keys()
    for speaker, scored in sets["eval"].by_speaker().items():
        enrolled = [sets[f"eval_enrol{amount}"].by_speaker()[speaker] for amount in (1, 6, 8, 100)]
        assert [len(own) for own in enrolled] == [1, 1, 1, 3]
        assert not {u.audio for own in enrolled for u in own} & {u.audio for u in scored}
        short, middle, long = (read_audio(own[0].audio).seconds for own in enrolled[:3])
        assert short < middle <= long


def test_wsj_lexicon_and_model_fit_the_data(prepared, tmp_path):
    out, _ = prepared
    lexicon = read_lexicon(out / "lexicon.txt")
    assert {e.word for e in set(lexicon) - set(LEXICON)} == {"<NOISE>", "<UNK>", "THE"}
    lang = make_lang(lexicon, tmp_path / "lang", LangOptions())
    assert (out / "lm.arpa").read_text().startswith(f"\\data\\\nngram 1={len(LEXICON) + 3}\n")
    assert lang.words.ids["<UNK>"] == lang.oov
    assert [validate(out / name, lang.find_word).offenders for name in ("train", "dev", "eval")] == [{}] * 3


def test_wsj0_alone_in_upper_case_and_one_tree(discs, tmp_path):
    for path in discs.root.glob("LDC93S6B/*/**/*.*"):
        target = tmp_path / "copy" / "/".join(path.relative_to(discs.root).parts[2:]).upper()
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
    (tmp_path / "copy/WSJ0/SI_TR_S/010/010C0203.WV1").unlink()
    (tmp_path / "copy/loop").symlink_to(tmp_path / "copy")
    tally = Tally()
    sets = wsj.prepare(
        [tmp_path / "copy"], tmp_path / "out", discs.root / "cmudict.dict", "tcb05cnp", 1, tally
    )
    assert (len(sets["train"].utterances), list(tally.skipped)) == (9, ["010c0203"])
    assert "dev" not in sets
    assert list(sets["eval"].by_speaker()) == ["440_20k", "440_5k"]


def test_missing_parts_are_named(discs, tmp_path):
    root, cmudict = discs.root, discs.root / "cmudict.dict"
    with pytest.raises(InputError, match=r"disc 13-32\.1"):
        wsj.prepare([root / "LDC93S6B", *root.glob("*/13-34.1"), *root.glob("*/13-1*")], tmp_path, cmudict)
    with pytest.raises(InputError, match="choose --lm from bcb05cnp, bcb20onp"):
        wsj.prepare([root], tmp_path, cmudict, "tcb64onp")
    with pytest.raises(InputError, match="training_clean_sennh_16k"):
        aurora4.prepare([root], tmp_path, cmudict)


def test_aurora4(aurora, tmp_path):
    sets = aurora4.prepare([aurora.root], tmp_path, aurora.root / "cmudict.dict", threads=2)
    assert sets.keys() == {
        "train_clean",
        "train_multi",
        *(f"{p}{n:02d}" for p in ("test", "dev") for n in range(1, 15)),
    }
    utterance = read_data_dir(tmp_path / "test14").utterances[1]
    assert (utterance.key, utterance.speaker, utterance.words) == (
        "440c0202d",
        "440",
        aurora.spoken["440c0202"],
    )
    for audio, original in [
        (utterance.audio, "test_14_16k/440_16k/440c0202.wv2"),
        (sets["train_multi"].utterances[-1].audio, "train_multinoise_16k/011_16k/011c0204.wv1"),
    ]:
        expected = np.fromfile(aurora.root / "aurora4" / original, ">i2")
        np.testing.assert_array_equal(read_audio(audio).channel(None), expected)
    assert "ngram 3" not in (tmp_path / "lm.arpa").read_text()


def test_aurora4_byte_swapped_and_without_a_multi_noise_list(aurora, tmp_path, caplog):
    root = shutil.copytree(aurora.root, tmp_path / "copy")
    (root / "aurora4/lists/training_multinoise_sennh_16k.list").unlink()
    path = root / "aurora4/train_multi_16k/010_16k/010c0201.wv1"
    expected = np.fromfile(path, ">i2")
    expected.astype("<i2").tofile(path)
    sets = aurora4.prepare([root], tmp_path / "out", root / "cmudict.dict")
    np.testing.assert_array_equal(read_audio(sets["train_multi"].utterances[0].audio).channel(None), expected)
    assert "multi-condition" in caplog.text
