"""Unknown words and numbers in the texts of align and enrol, on synthetic speech."""

from pathlib import Path

import pytest
from commands import spk
from readings import sentences

import spkadapt
from spkadapt.corpora.task import PHONES_OF
from spkadapt.io.data.transcript_files import read_transcript


@pytest.fixture
def said(studio):
    """A sentence, and the system `other`, which lacks its first word and has its fourth as "second"."""
    utterance = sentences()[0]
    first, _, _, fourth, *_ = utterance.words
    lexicon = {word: phones for word, phones in PHONES_OF.items() if word != first}
    lexicon |= {"TWO": ("T", "UW"), "SECOND": PHONES_OF[fourth]}
    Path("other.txt").write_text("".join(f"{word} {' '.join(phones)}\n" for word, phones in lexicon.items()))
    spk("prepare-lang other.txt other-lang")
    spk("make-system --lang=other-lang system data/lm.arpa other")
    return utterance


def with_fourth(words, typed):
    return " ".join([*words[:3], typed, *words[4:]])


def test_align_guesses_a_word_and_lets_the_speech_choose_a_reading(said, caplog):
    (exact,) = spkadapt.align("system", said.audio, " ".join(said.words), method="si")
    (guessed,) = spkadapt.align("other", said.audio, with_fourth(said.words, "2"), method="si")
    assert guessed.guessed == said.words[:1] and "guessed" in caplog.text
    assert [phone.text for phone in guessed.phones] == [phone.text for phone in exact.phones]
    assert [word.end for word in guessed.words] == pytest.approx([w.end for w in exact.words], abs=0.021)


def test_enrol_learns_the_same_from_a_guess_and_a_number_as_from_the_words(said):
    def enrolled(options, system, text):
        outcome = spk(f"enrol --method=map {options} --text='{text}' {system} {said.audio} me")
        (profile,) = spkadapt.read_profiles("me").values()
        Path("me").unlink()
        return outcome.err, profile.adapted(spkadapt.System(system)).model.means

    _, exact = enrolled("", "system", " ".join(said.words))
    notes, guessed = enrolled("", "other", with_fourth(said.words, "2"))
    assert f"guessed (--lexicon gives them): {said.words[0]}" in notes and guessed == pytest.approx(exact)
    notes, without = enrolled("--guess-words=false", "other", with_fourth(said.words, "2"))
    assert "counts as noise" in notes and without != pytest.approx(exact)


def test_subtitles_keep_punctuation_that_stands_alone(studio):
    utterance = sentences()[0]
    text = "\u00ab {} {} < {} \u2014 {} {} {} {} ? \u00bb".format(*utterance.words)
    Path("text.txt").write_text(text, "utf-8")
    for source, target in (("text.txt", "one.srt"), ("one.srt", "two.vtt")):
        spk(f"align --method=si system {utterance.audio} {source} {target}")
        assert read_transcript(target) == text.split()


def test_configure_system_sets_the_language(studio):
    spk("configure-system --language=French system")
    assert spkadapt.System("system").lang.lexicon_words(["26"]) == ["vingt", "six"]
