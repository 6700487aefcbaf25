"""`english-neural` on real speech. The bounds are loose: benchmarks/english.py has the figures."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import shell, spk
from scipy import signal

import spkadapt
from spkadapt.frontend.mixing import mix
from spkadapt.io.audio.recording import read_audio
from spkadapt.system.directory.packed import PACKAGED

NAME, RATE = "english-neural", 16000
ROOT = Path(__file__).parents[2]
PROFILES = ROOT / "tests/formats/english-neural.profiles"
TREASURE = "you will take them from my private treasure"


def samples_of(path):
    return read_audio(path).channel(0) / 32768


def words_of(samples, rate=RATE, system=NAME):
    return [word for result in spkadapt.transcribe(system, (samples, rate)) for word in result.words]


def error_rate(said, words):
    return spkadapt.count_errors({"": [word.lower() for word in said]}, {"": words}).wer


@pytest.fixture
def treasure(neural, shared):
    return samples_of(shared / "corpora/librispeech/audio/7127/7127-75946-0011.opus")


@pytest.fixture
def talk(neural, reading):
    return samples_of(reading[1].audio), reading[1].words


def test_the_package_holds_at_most_12_mb_with_its_credits():
    files = {path.name: path.stat().st_size for path in (PACKAGED / NAME).rglob("*")}
    assert {"README.md", "NOTICE", "final.mdl"} <= files.keys() and sum(files.values()) <= 12_000_000


def test_a_stored_profile_still_fits(english):
    """It is of synthetic speech. A later model must leave this one in the package."""
    (profile,) = spkadapt.read_profiles(PROFILES).values()
    steps = profile.check(spkadapt.System.load(NAME)).steps
    assert [step.name for step in steps] == ["encoder-subspace", "phone-shift"]


def test_clean_noisy_and_narrow_speech(talk, shared, rng):
    samples, said = talk
    street = read_audio(shared / "corpora/noise/street.flac").channel(0)
    noisy = mix(32768 * samples, street[len(street) // 2 :], RATE, 10, rng)
    assert error_rate(said, words_of(samples)) < 15
    assert error_rate(said, words_of((noisy.clean + noisy.noise) / 32768)) < 25
    assert error_rate(said, words_of(signal.resample_poly(samples, 1, 2), RATE // 2)) < 25


def test_noise_gives_no_words(neural, shared):
    for name in ("rain", "street", "train", "wind"):
        assert not words_of(samples_of(shared / f"corpora/noise/{name}.flac")[-4 * RATE :]), name


def test_a_long_recording_gives_the_words_of_its_sentences(neural, shared):
    utterances = spkadapt.read_data_dir(shared / "corpora/librispeech/dev_enrol1").utterances
    clips = [samples_of(utterance.audio) for utterance in utterances]
    assert sum(map(len, clips)) > 40 * RATE
    assert error_rate([word for clip in clips for word in words_of(clip)], words_of(np.hstack(clips))) < 12


def test_phrases_take_their_own_speech_and_no_other(treasure, talk):
    Path("extra.txt").write_text("trezhur T R EH1 ZH ER0\n")
    phrase = TREASURE.replace("treasure", "trezhur")
    listed = spkadapt.with_language(NAME, phrases=["lights on", phrase], lexicon="extra.txt")
    assert words_of(treasure, system=listed) == phrase.split()
    assert not words_of(talk[0], system=listed)


def test_another_language_model(treasure):
    Path("notes.txt").write_text(f"{TREASURE}\nthey will take my treasure from you\n")
    spk(f"make-lm --keys=false notes.txt {NAME} notes.arpa")
    assert words_of(treasure, system=spkadapt.with_language(NAME, lm="notes.arpa")) == TREASURE.split()


def test_a_stream_gives_partial_and_final_words(treasure):
    listener = spkadapt.Listener(NAME, rate=RATE, partials=True, adapt=False)
    *partials, final = listener.feed(treasure) + listener.finish()
    assert final.is_final and final.words == TREASURE.split()
    assert any(result.words[:3] == final.words[:3] for result in partials if not result.is_final)


def test_align_flags_only_the_wrong_word(treasure):
    for text, expected in ((TREASURE, []), (TREASURE.replace("private", "public"), ["public"])):
        (alignment,) = spkadapt.align(NAME, (treasure, RATE), text)
        assert [word.text for word in alignment.words] == text.split()
        assert [word.text for word in alignment.doubtful] == expected


def test_enrol_notices_a_wrong_text_and_does_no_harm(treasure, caplog):
    for text, is_wrong in (("how did her mother ever let her go", True), (TREASURE, False)):
        caplog.clear()
        profiles = spkadapt.enrol(NAME, (treasure, RATE), text=text)
        assert ("--check-text" in caplog.text) == is_wrong
        assert next(spkadapt.transcribe(NAME, (treasure, RATE), profiles)).words == TREASURE.split()


def test_make_transcribe_keeps_to_the_system_that_its_options_belong_to(neural):
    reason = runpy.run_path(str(ROOT / "tools/choose_english.py"))["reason_for_english"]
    assert not reason(["--format=srt"]) and not reason([f"--profiles={PROFILES}"])
    assert "profiles" in reason(["--profiles", str(PROFILES.with_name("english-0.2.profiles"))])
    assert "--tolerance" in reason(["--phrases=list.txt", "--tolerance=15"])


def test_make_transcribe_says_when_the_encoder_cannot_be_had(english, tmp_path):
    offline = f"HF_HUB_OFFLINE=1 HF_HUB_CACHE=hub SPKADAPT_ENCODER_FOLDER= SPKADAPT_CACHE={tmp_path}/cache"
    outcome = shell(f"{offline} {sys.executable} '{ROOT}/tools/choose_english.py'")
    assert outcome.out == "english\n"
    assert "not english-neural" in outcome.err and "SPKADAPT_ENCODER_FOLDER" in outcome.err
