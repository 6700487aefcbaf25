"""train-aligner on synthetic speech, in which each word is recorded apart so that its times are known."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from commands import refusal, spk

import spkadapt
from spkadapt.corpora.synthesiser import speak
from spkadapt.corpora.task import PHONES_OF
from spkadapt.corpora.voices import draw_voice
from spkadapt.io.audio.recording import resample
from spkadapt.system.training.aligner import Sizes

WORDS = sorted(PHONES_OF)[::4][:12]
RATE = 8000


@functools.cache
def takes(speaker):
    """Three of each word by one voice, trimmed, and the voice's room sound."""
    rng = np.random.default_rng(speaker)
    voice, spoken = draw_voice(rng, speaker), {}
    for word in WORDS * 3:
        samples = resample(speak([PHONES_OF[word]], voice, rng), 16000, RATE)
        power = np.square(samples[: len(samples) // 40 * 40]).reshape(-1, 40).mean(axis=1)
        loud = np.flatnonzero(power > 8 * power[:20].mean())
        spoken.setdefault(word, []).append(samples[40 * loud[0] : 40 * loud[-1] + 40])
    return spoken, samples[:1400]


def reading(rng, speaker, count, gap=None):
    """Samples, words, and each word's start and end. A pause or the `gap` comes before every sixth word."""
    (spoken, room), parts, words, times = takes(speaker), [], rng.choice(WORDS, count).tolist(), []
    for place, word in enumerate(words):
        if place % 6 == 0:
            parts += [room, room[::-1] if gap is None else gap]
        start = sum(map(len, parts))
        parts.append(spoken[word][rng.integers(3)])
        times.append((start / RATE, (start + len(parts[-1])) / RATE))
    return np.concatenate([*parts, room]), words, np.array(times)


def record(name, samples, text=None, suffix=".lab"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(f"{name}.wav", samples / 32768, RATE)
    if text is not None:
        Path(name + suffix).write_text(text, "utf-8")


def error(rng, system="system"):
    """The median error of words' boundaries in a new recording, in ms."""
    samples, words, times = reading(rng, 0, 30)
    (alignment,) = spkadapt.align(system, (samples / 32768, RATE), " ".join(words), method="si")
    return 1000 * np.median(abs(np.array([(word.start, word.end) for word in alignment.words]) - times))


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def corpus(rng):
    for number in range(16):
        samples, words, _ = reading(rng, number % 2, 8)
        text = " ".join(words).capitalize() + "."
        record(f"corpus/s{number % 2}/{number}", samples, text, (".lab", ".txt")[number % 3 == 0])


def test_letters_are_the_phones_without_a_lexicon(corpus, rng):
    samples, words, _ = reading(rng, 0, 8)
    record("corpus/s0/untold", samples)
    record("corpus/s0/marked", samples, f"[noise] {' '.join(words)} 21")
    Path("corpus/s0/broken.wav").write_bytes(b"RIFF")
    Path("corpus/s0/broken.lab").write_text("word")
    said = spk("train-aligner --language=French corpus system").err
    assert "skipping s0-broken" in said and "done 17 utterances, skipped 1" in said
    assert "1 recording(s) have no transcript" in said and "at 8000 Hz" in said
    system = spkadapt.System("system")
    lexicon = (system.lang.directory / "lexicon.txt").read_text().splitlines()
    assert {"vingt v i n g t", "<unk> spn", " ".join([words[0], *words[0]]).lower()} <= set(lexicon)
    assert system.lang.language == "fr" and error(rng) < 25


def test_a_lexicon_and_pitch(corpus, rng):
    lines = [f"{word} {' '.join(PHONES_OF[word])}\n" for word in WORDS[1:]]
    Path("lexicon").write_text("".join(lines) + "loch L OH KH\n")
    said = spk("train-aligner --lexicon=lexicon --features=mfcc+pitch corpus system").err
    assert f"most often: {WORDS[0].lower()}" in said.lower() and "align badly: KH OH" in said
    assert spkadapt.System("system").acoustics.front_end.source.dim == 16
    assert error(rng) < 25
    spk("enrol system corpus/s0 profiles")


def test_one_long_recording_with_digital_silence_is_cut_at_its_pauses(rng):
    samples, words, _ = reading(rng, 0, 200, np.zeros(3000, "f4"))
    record("corpus/talk", samples, " ".join(words), ".txt")
    said = spk("train-aligner corpus system").err
    assert "cutting 1 long recording" in said and "skipped 0" in said and "done 1 " not in said
    assert error(rng) < 25


def test_a_textgrid_with_a_tier_and_a_channel_for_each_speaker(rng):
    parts, tiers, time = [], {"Ann Lee": [], "Bob": []}, 0.0
    for number in range(16):
        samples, words, _ = reading(rng, number % 2, 8)
        parts.append(np.roll(np.column_stack([samples, rng.normal(0, 3, len(samples))]), number % 2, axis=1))
        list(tiers.values())[number % 2].append((time, time := time + len(samples) / RATE, " ".join(words)))
    rows = [f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n{time}\n<exists>\n2']
    for name, turns in tiers.items():
        rows.append(f'"IntervalTier"\n"{name}"\n0\n{time}\n{len(turns)}')
        rows += [f'{start}\n{end}\n"{text}"' for start, end, text in turns]
    record("corpus/interview", np.concatenate(parts), "\n".join(rows) + "\n", ".TextGrid")
    said = spk("train-aligner corpus system").err
    assert "from 2 speaker(s)" in said and "done 16 utterances, skipped 0" in said
    assert error(rng) < 25


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (None, "", "no readable recording with a transcript"),
        ("1 2 3", "", "no letters"),
        ("yes 11 22 33", "", "with --language, numbers are spelt out"),
        (" ".join(map(chr, range(0x4E00, 0x5000))), "", "too many to stand for phones"),
        ("yes no", "--lexicon=lexicon", "is it the right lexicon"),
        ("yes", "--language=Elvish", "not a known language"),
        ("yes", "", "minutes are needed"),
    ],
)
def test_a_corpus_that_cannot_be_learnt_from_is_refused_by_cause(rng, text, options, cause):
    record("corpus/one", reading(rng, 0, 4)[0], text)
    Path("lexicon").write_text("oui w i\n")
    assert cause in refusal(f"train-aligner {options} corpus system")
    assert not Path("system").exists()


def test_transcripts_too_long_for_their_recordings_are_refused(rng):
    record("corpus/one", reading(rng, 0, 40)[0], "altogether " * 300)
    assert "long enough for its transcript" in refusal("train-aligner corpus system")


def test_the_corpus_is_never_written_over(corpus):
    shutil.copytree("corpus", "other")
    before = sorted(Path().rglob("*"))
    for out in ("corpus", "corpus/s0", ".", "other"):
        refusal(f"train-aligner corpus {out}")
    assert sorted(Path().rglob("*")) == before


def test_sizes_grow_with_the_speech_up_to_a_limit():
    little, more, most = (Sizes.of(60 * minutes) for minutes in (10, 600, 10**6))
    assert (round(little.leaves, -2), round(more.leaves, -2), most.leaves) == (500, 3700, 5000)
    assert all(2 * sizes.leaves < sizes.gaussians for sizes in (little, more, most))
