from collections import Counter
from pathlib import Path

import pytest
from corpus_trees import put, tone

from spkadapt.cli.main import run
from spkadapt.io.data.datadir import read_data_dir

KEYS = ["a-1", "a-2", "b-1", "b-2", "c-1"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def data():
    put(Path("data/wav.scp"), [f"{key} {tone(Path(f'audio/{key}.wav'))}" for key in KEYS])
    put(Path("data/text"), [f"{key} go home" for key in KEYS])
    put(Path("data/utt2spk"), [f"{key} {key[0]}" for key in KEYS])
    put(Path("data/spk2gender"), ["a f", "b m", "c f"])
    put(Path("lexicon.txt"), ["GO G OW", "HOME HH OW M"])
    return Path("data")


def rows(directory):
    return [(u.key, u.speaker, u.words and " ".join(u.words)) for u in read_data_dir(directory).utterances]


def keys(directory):
    return [row[0] for row in rows(directory)]


def errors(path="bad"):
    return {tuple(line.split()[:2]) for line in Path(path).read_text().splitlines()}


def append(path, *lines):
    put(path, [*path.read_text().splitlines(), *lines])


def test_folders_are_speakers(capsys):
    for name in ("group one/take 1.WAV", "b/b_1.flac", "b/day/2.wav", "loose.wav"):
        tone(Path("in", name))
    put(Path("in/group one/take 1.txt"), "Café,\r\nisn't it? [noise]".encode("utf-16"))
    put(Path("in/b/b_1.lab"), ["go"])
    put(Path("in/b/._b_1.flac"), b"junk")
    put(Path("in/b/broken.wav"), b"junk")
    assert run(["make-data-dir", "--strip-punctuation", "--max-skipped=1", "in", "out"]) == 0
    assert rows("out") == [
        ("b-day-2", "b", None),
        ("b_1", "b", "go"),
        ("group_one-take_1", "group_one", "Café isn't it [noise]"),
        ("in-loose", "in", None),
    ]
    messages = capsys.readouterr().err
    assert "skipping b-broken" in messages
    assert "2 files have no transcript" in messages


def test_one_list_and_speakers_by_prefix(capsys):
    for name in ("s1_a.wav", "s1_b c.wav", "sub/s2-a.wav", "s2-b.wav"):
        tone(Path("in", name))
    put(Path("list"), ["name words", "s1_a one", "s1_b c.wav\ttwo too", "sub\\s2-a.wav three", "s2-b|four"])
    assert run(["make-data-dir", "--text=list", "--speakers=prefix", "in", "out"]) == 0
    expected = [
        ("s1_a", "s1", "one"),
        ("s1_b_c", "s1", "two too"),
        ("s2-a", "s2", "three"),
        ("s2-b", "s2", "four"),
    ]
    assert rows("out") == expected
    assert "1 lines of list name no audio file" in capsys.readouterr().err
    assert run(["make-data-dir", "--speakers=prefix", "--prefix-length=1", "in", "out"]) == 0
    assert {row[1] for row in rows("out")} == {"s"}


@pytest.mark.parametrize(
    ("files", "lines", "cause"),
    [
        (["a/1.wav", "b/1.wav"], ["1 go"], "several files are named '1'"),
        (["a/1.wav"], ["1 go", "a/1.wav stop"], "lines 1 and 2"),
        (["a/1.wav"], ["go home"], "no line of list starts"),
        (["a/1.wav", "a/1.flac"], ["1 go"], "would both have the key 'a-1'"),
    ],
)
def test_ambiguous_folders_are_refused(capsys, files, lines, cause):
    for name in files:
        tone(Path("in", name))
    put(Path("list"), lines)
    assert run(["make-data-dir", "--text=list", "in", "out"]) == 1
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_validation_finds_every_kind_in_one_run(data, capsys):
    Path("audio/a-1.wav").unlink()
    put(Path("audio/a-2.wav"), b"junk")
    tone(Path("audio/b-1.wav"), rate=8000)
    tone(Path("audio/b-2.wav"), seconds=0.01, channels=2)
    append(data / "wav.scp", "d-1 audio/c-1.wav", "c-1 audio/c-1.wav")
    append(data / "text", "d-1 go zebra", "e-1")
    append(data / "utt2spk", "a-0 two words")
    assert run(["validate-data-dir", "--lexicon=lexicon.txt", "--offenders=bad", "data"]) == 1
    assert errors() == {
        ("a-1", "missing-audio"),
        ("a-2", "unreadable-audio"),
        ("b-1", "mixed-sample-rates"),
        ("b-2", "empty-audio"),
        ("c-1", "duplicate-key"),
        ("d-1", "unknown-word"),
        ("a-0", "malformed-line"),
        *((key, "unmatched-key") for key in ("a-0", "d-1", "e-1")),
    }
    report = capsys.readouterr().out
    warnings = ["several-channels", "repeated-audio", "empty-transcript", "unsorted-file"]
    assert [line.split(": ")[1] for line in report.splitlines() if line.startswith("warning")] == warnings
    assert "error: unmatched-key: 3" in report
    assert "wav.scp, lines 5 and 7" in report
    assert Counter(line.split(":")[0] for line in report.splitlines())["  remedy"] == 12


def test_validation_of_segments(data):
    put(data / "wav.scp", [f"r cat {tone(Path('long.wav'), 2)} |"])
    put(data / "segments", ["a-1 r 0 2.4", "a-2 r 1 2.6", "b-1 r 1 0,5", "b-2 q 0 1", "c-1 r 1 -1"])
    put(data / "spk2utt", ["a a-1 a-2 c-1", "b b-1 b-2"])
    assert run(["validate-data-dir", "--offenders=bad", "data"]) == 1
    expected = {
        "a-2": "overlong-segment",
        "b-1": "malformed-line",
        "b-2": "unmatched-key",
        "c-1": "stale-spk2utt",
    }
    assert errors() == set(expected.items())
    put(data / "segments", ["a-1 r 1 0.5"])
    assert run(["validate-data-dir", "--offenders=bad", "data"]) == 1
    assert ("a-1", "malformed-line") in errors()


def test_validation_runs_no_command_when_told_not_to(data):
    append(data / "wav.scp", "d-1 touch ran |")
    for option in ("--no-commands", "--read-audio=false"):
        assert run(["validate-data-dir", option, "data"]) == 1
        assert not Path("ran").exists()


def test_a_legacy_encoding_is_named(data, capsys):
    put(data / "text", "".join(f"{key} café\n" for key in KEYS).encode("cp1252"))
    assert run(["validate-data-dir", "data"]) == 1
    assert "--encoding" in capsys.readouterr().out
    assert run(["subset-data-dir", "--encoding=cp1252", "data", "copy"]) == 0
    assert rows("copy")[0] == ("a-1", "a", "café")


def test_offenders_can_be_dropped(data):
    Path("audio/b-1.wav").unlink()
    assert run(["validate-data-dir", "--offenders=bad", "data"]) == 1
    assert run(["subset-data-dir", "--exclude=bad", "data", "good"]) == 0
    assert run(["validate-data-dir", "good"]) == 0
    assert keys("good") == ["a-1", "a-2", "b-2", "c-1"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--spk-list=speakers", "b-1 b-2 c-1"),
        ("--utt-list=utterances", "a-2 b-2"),
        ("--per-speaker=1", "a-1 b-1 c-1"),
        ("--spk-list=speakers --exclude=utterances --per-speaker=1", "b-1 c-1"),
        ("--shard=1/2", "a-1 a-2 c-1"),
    ],
)
def test_subsets(data, options, expected):
    put(Path("speakers"), ["c f", "b m"])
    put(Path("utterances"), ["b-2", "a-2", "z-9"])
    assert run(["subset-data-dir", *options.split(), "data", "part"]) == 0
    assert keys("part") == expected.split()


def test_shards_combine_to_the_whole_with_kaldis_tables(data):
    put(data / "segments", [f"{key} a-1 0.0{n} 0.1" for n, key in enumerate(KEYS)])
    put(data / "feats.scp", [f"{key} feats.ark:{n}" for n, key in enumerate(KEYS)])
    put(data / "cmvn.scp", ["a cmvn.ark:1", "b cmvn.ark:2", "c cmvn.ark:3"])
    assert [run(["subset-data-dir", f"--shard={n}/2", "data", f"part{n}"]) for n in (1, 2)] == [0, 0]
    assert Path("part2/cmvn.scp").read_text() == "b cmvn.ark:2\n"
    assert run(["combine-data-dirs", "part2", "part1", "part2", "whole"]) == 0
    assert read_data_dir("whole") == read_data_dir("data")
    assert Path("whole/feats.scp").read_text() == (data / "feats.scp").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("subset-data-dir --shard=0/2 data out", "count from 1"),
        ("subset-data-dir --shard=1/4 data out", "3 speakers cannot fill 4"),
        ("subset-data-dir --shard=half data out", "must be I/N"),
        ("subset-data-dir --spk-list=data/text data out", "none of the listed speakers"),
        ("subset-data-dir --exclude=data/text data out", "no utterance meets"),
        ("subset-data-dir --per-speaker=1 copy copy", "which is an input"),
        ("subset-data-dir copy data", "not a data directory made by spkadapt"),
        ("combine-data-dirs data copy out", "different utterances with the key 'a-1'"),
        ("make-data-dir data out", "holds no audio files"),
        ("make-lm lexicon.txt lexicon.txt out", "--keys=false"),
        ("validate-data-dir audio", "make-data-dir builds one"),
    ],
)
def test_mistakes_lose_nothing(data, capsys, line, cause):
    assert run(["subset-data-dir", "data", "copy"]) == 0
    put(Path("copy/text"), ["a-1 other words"])
    assert run(line.split()) != 0
    assert cause in capsys.readouterr().err
    assert keys("data") == keys("copy") == KEYS
    assert not Path("out").exists()


def test_language_model_with_and_without_keys(data):
    put(Path("plain"), ["<s> GO HOME </s>"] * len(KEYS))
    assert run(["make-lm", "data/text", "lexicon.txt", "a.arpa"]) == 0
    assert run(["make-lm", "--keys=false", "plain", "lexicon.txt", "b.arpa"]) == 0
    assert Path("a.arpa").read_text() == Path("b.arpa").read_text()
    assert "\tGO HOME </s>\n" in Path("a.arpa").read_text()
