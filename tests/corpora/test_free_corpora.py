from dataclasses import replace

import numpy as np
import pytest
from corpus_trees import an4_tree, blanket_sounds, put, speechocean_tree, tone

from spkadapt.core.errors import InputError
from spkadapt.corpora import an4, noise, speechocean
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import DataDir, read_data_dir


def keys(data):
    return {u.key for u in data.utterances}


def strongest(path, count=1):
    audio = read_audio(path)
    peaks = np.argsort(np.abs(np.fft.rfft(audio.channel(None))))[-count:]
    return sorted(round(peak / audio.seconds) for peak in peaks)


def test_an4_in_its_published_layout(tmp_path):
    sets = an4.prepare(an4_tree(tmp_path / "an4"), tmp_path / "out")
    first = read_data_dir(tmp_path / "out/train").utterances[0]
    assert (first.key, first.speaker, first.words) == ("faaa-cen1", "faaa", ["A", "GO"])
    assert read_audio(first.audio).seconds == 0.1
    assert (tmp_path / "out/test/spk2gender").read_text() == "fccc f\nmccc m\n"
    assert (tmp_path / "out/lexicon.txt").read_text() == "A AH\nA EY\nGO G OW\n"
    assert keys(sets["train_fit"]) ^ keys(sets["train_held"]) == keys(sets["train"])
    assert keys(sets["test_rest"]) ^ keys(sets["test_rest_enrol5"]) == keys(sets["test"])
    assert keys(sets["test_rest_enrol1"]) < keys(sets["test_rest_enrol5"])


def test_real_an4(shared, tmp_path):
    sets = an4.prepare(shared / "corpora/an4", tmp_path / "out")
    sizes = {name: len(sets[name].utterances) for name in ("train", "test", "test_rest", "test_rest_enrol1")}
    assert sizes == {"train": 948, "test": 130, "test_rest": 80, "test_rest_enrol1": 10}
    assert sum(map(len, sets["test"].transcripts().values())) == 773
    assert "".join(speaker[0] for speaker in sets["train_held"].by_speaker()) == "fffmmmmmmmmm"


def test_a_failure_keeps_the_old_output(tmp_path):
    source = an4_tree(tmp_path / "an4")
    an4.prepare(source, tmp_path / "out")
    (source / "wav/an4test_clstk/mccc/cen2-mccc-b.wav").unlink()
    with pytest.raises(InputError, match=r"cen2-mccc-b\.wav is missing"):
        an4.prepare(source, tmp_path / "out")
    assert len(read_data_dir(tmp_path / "out/test").utterances) == 16
    assert sorted(path.name for path in tmp_path.iterdir()) == ["an4", "out"]


def test_a_source_inside_the_output_is_not_deleted(tmp_path):
    an4.prepare(an4_tree(tmp_path / "an4"), tmp_path / "out")
    inner = (tmp_path / "an4").rename(tmp_path / "out/an4")
    with pytest.raises(InputError, match="which is an input"):
        an4.prepare(inner, tmp_path / "out")
    assert (inner / "etc/an4.dic").exists()


def test_speechocean_in_its_published_layout(tmp_path):
    source = speechocean_tree(tmp_path / "so")
    script = source / "test/wav.scp"
    script.write_text(script.read_text().replace("WAVE/", "/elsewhere/WAVE/"))
    sets = speechocean.prepare(source, tmp_path / "out")
    assert list(sets["dev"].by_speaker()) == ["0103", "0104"]
    assert list(sets["eval"].by_speaker()) == ["0101", "0102"]
    assert [int(u.key[-2:]) for u in sets["dev_enrol5"].by_speaker()["0103"]] == [2, 6, 10, 14, 18]
    assert keys(sets["eval_enrol1"]) == {"001010010", "001020010"}
    assert strongest(read_data_dir(tmp_path / "out/eval").utterances[0].audio) == [1010]
    assert (tmp_path / "out/lexicon.txt").read_text() == "BEAR B EH R\nCALL K AO L\nWE W IY\n"
    model = (tmp_path / "out/lm.arpa").read_text()
    assert "<s> WE CALL" in model
    assert model.count("BEAR") == 1


def test_speechocean_already_split_is_decoded_into_the_output(tmp_path):
    copy = tmp_path / "copy"
    for name, data in speechocean.prepare(speechocean_tree(tmp_path / "so"), copy).items():
        put(copy / name / "wav.scp", [f"{u.key} audio/a.opus" for u in data.utterances])
    tone(copy / "audio/a.opus", 0.5, 600, format="OGG", subtype="OPUS")
    speechocean.prepare(copy, tmp_path / "out", threads=2)
    utterance = read_data_dir(tmp_path / "out/dev_enrol1").utterances[0]
    assert utterance.audio == str(tmp_path / "out/audio/0103/001030010.wav")
    assert strongest(utterance.audio) == [600]


def test_the_split_rule_gives_the_real_sets(shared):
    source = shared / "corpora/speechocean762"
    parts = [read_data_dir(source / name) for name in ("dev", "dev_enrol5", "eval", "eval_enrol5")]
    facts = {name: parts[0].facts[name] | parts[2].facts[name] for name in parts[0].facts}
    utterances = [u for part in parts for u in part.utterances]
    # The reserved third is not in this copy: a stand-in follows each eval speaker in the order.
    for speaker, own in parts[2].by_speaker().items():
        utterances.append(replace(own[0], key=f"{speaker}x", speaker=f"{speaker}x"))
        for values in facts.values():
            values[f"{speaker}x"] = values[speaker]
    sets = speechocean.split_test(DataDir(sorted(utterances, key=lambda u: u.key), facts))
    assert len(sets) == 6
    for name, data in sets.items():
        assert keys(data) == keys(read_data_dir(source / name))


def test_noises_from_their_published_files(tmp_path):
    sounds = blanket_sounds(tmp_path / "sounds")
    with pytest.raises(InputError, match="second source"):
        noise.prepare(sounds, tmp_path / "out")
    assert len(noise.prepare(sounds, tmp_path / "out", speechocean_tree(tmp_path / "so"))) == 6
    assert strongest(tmp_path / "out/train/street.wav") == [1000]
    assert strongest(tmp_path / "out/test/restaurant.wav") == [2000]
    assert strongest(tmp_path / "out/test/babble.wav", 2) == [300, 500]
    assert read_audio(tmp_path / "out/test/babble.wav").seconds == 30


def test_real_noises_are_cut_in_half(shared, tmp_path):
    for name in noise.prepare(shared / "corpora/noise", tmp_path / "out"):
        first, second = (
            read_audio(tmp_path / f"out/{part}/{name}.wav").samples for part in ("train", "test")
        )
        whole = read_audio(shared / f"corpora/noise/{name}.flac").samples
        assert len(first) == len(whole) // 2
        np.testing.assert_array_equal(np.concatenate([first, second]), whole)
