"""Scores, wrong words, fillers and marks, and stress digits."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from commands import spk
from readings import RATE, join, sentences

import spkadapt
from spkadapt.corpora.task import PHONES_OF
from spkadapt.io.audio.recording import read_audio
from spkadapt.system.align.script import Token
from spkadapt.system.align.script_graph import is_optional
from spkadapt.system.align.stress import with_stress


def aligned(audio, words, system="system"):
    (alignment,) = spkadapt.align(system, audio, " ".join(words))
    return alignment


def edges(words):
    return np.array([(word.start, word.end) for word in words])


@pytest.mark.parametrize("places", [[0], [3], [6], [2, 3], [1, 5]])
def test_wrong_words_are_timed_and_doubtful_and_the_others_stay(studio, places):
    utterance = sentences()[0]
    words = list(utterance.words)
    for place in places:
        phones = PHONES_OF[words[place]]
        words[place] = min(
            PHONES_OF, key=lambda w: (len({*phones} & {*PHONES_OF[w]}), abs(len(w) - len(phones)))
        )
    right, wrong = aligned(utterance.audio, utterance.words), aligned(utterance.audio, words)
    assert not right.doubtful and [word.index for word in wrong.doubtful] == places and not wrong.skipped
    assert np.median(np.abs(np.delete(edges(wrong.words) - edges(right.words), places, axis=0))) < 0.011
    assert min(phone.score for word in wrong.doubtful for phone in word.phones) < min(
        p.score for p in right.phones
    )
    outcome = spk(f"align --format=json system {utterance.audio} '{' '.join(words)}' -")
    (document,) = json.loads(outcome.out)["utterances"]
    assert [word["index"] for word in document["words"] if word.get("doubtful")] == places
    assert f"'{words[places[0]]}' at" in outcome.err and "score" in document["words"][0]["phones"][0]


@pytest.mark.parametrize("checks_text", [True, False])
def test_marks_and_fillers_without_a_sound_take_no_time(studio, checks_text):
    utterance, settings = sentences()[0], spkadapt.System("system").settings
    system = spkadapt.System(
        "system", replace(settings, enrolment=replace(settings.enrolment, check_text=checks_text))
    )
    marks = ["{LG}", "[noise]", "<unk>", "wa-", "umm,", "[door slams]", "uh"]
    marked = aligned(
        utterance.audio, [x for pair in zip(marks, utterance.words) for x in pair] + ["{NS}"], system
    )
    assert [mark.text for mark in marked.absent] == [*marks, "{NS}"] and not marked.skipped + marked.unknown
    assert (
        np.abs(edges(marked.words) - edges(aligned(utterance.audio, utterance.words, system).words)).max()
        < 0.011
    )


@pytest.mark.parametrize("mark", ["{LG}", "<unk>", "wa-"])
def test_a_mark_takes_the_time_of_its_sound(studio, mark):
    utterance = sentences()[0]
    words = aligned(utterance.audio, utterance.words).words
    alignment = aligned(utterance.audio, [*utterance.words[:2], mark, *utterance.words[3:]])
    assert [phone.text for phone in alignment.words[2].phones] == ["spn"] and not alignment.unknown
    assert np.abs(edges(alignment.words) - edges(words)).max() < 0.1


def test_a_filler_of_one_language_is_a_word_of_another():
    def optional(language):
        words = ["Um,", "er", "äh", "hmm", "umbrella", "well-", "well-known", "wait--", "[laughs]."]
        return [word for word in words if is_optional(Token(word, [[word]], False, word), language)]

    assert optional("de") == ["äh", "hmm", "well-", "[laughs]."]
    assert optional("en") == ["Um,", "er", *optional("de")]


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("Record", "R EH1 K ER0 D"),
        ("record", "R IH0 K AO1 R D"),
        ("education", "EH2 JH AH0 K EY1 SH AH0 N"),
        ("private", "P R AY1 V IH0 T"),  # Not quite its entry.
        ("blorfation", "B L AO2 R F EY1 SH AH0 N"),
        ("shh", "SH"),
    ],
)
def test_stress_comes_from_the_nearest_entry_or_by_analogy(word, phones):
    stressed = with_stress(word, [phone.rstrip("012") for phone in phones.split()])
    assert " ".join(stressed).replace("2", "0") == phones.replace("2", "0")
    assert with_stress(word, phones.split()) == phones.split()


def test_only_vowels_get_stress_digits(studio):
    utterance = sentences()[0]
    line = f"--format=ctm --tier=phones system {utterance.audio} '{' '.join(utterance.words)}' -"
    plain, stressed = (spk(f"align --stress={value} {line}").out.split()[4::5] for value in ("false", "true"))
    assert [phone.rstrip("012") for phone in stressed] == plain
    assert [phone[-1] in "012" for phone in stressed] == [phone[0] in "AEIOU" for phone in plain]


@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="espeak-ng is not installed")
def test_a_synthetic_voice_is_learnt_but_not_from_a_wrong_text(tmp_path):
    text = "Your booking number is K T four eight two six five nine one and the train leaves at noon."
    subprocess.run(["espeak-ng", "-v", "en-us", "-s", "150", "-w", tmp_path / "a.wav", text], check=True)
    english = spkadapt.System("english")
    alignment = aligned(tmp_path / "a.wav", text.split(), english)
    assert len(alignment.words) == 19 and len(alignment.doubtful) < 4
    other = "We left the city on June second after the long meeting ended, and drove home."
    assert not list(spkadapt.align(english, tmp_path / "a.wav", other))


def test_boundaries_follow_the_signal_between_frames(studio):
    """Viterbi alignment alone would move each by 0 or 10 ms."""
    utterance = sentences()[0]
    join("hiss.wav", [0.004, utterance])
    delayed = aligned((read_audio("hiss.wav").channel(0), RATE), utterance.words)
    shifts = edges(delayed.phones) - edges(aligned(utterance.audio, utterance.words).phones)
    assert np.median(np.abs(shifts - 0.004)) < 0.002
