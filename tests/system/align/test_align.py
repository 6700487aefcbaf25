"""Aligning texts to synthetic recordings whose sentences lie at known times."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk
from praatio import textgrid
from readings import extra_lexicon, join, sentences, typed

import spkadapt
from spkadapt.corpora.task import PHONES_OF, draw_sentences
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.system.align import stretches
from spkadapt.system.align.script import tokens_of

WORDS = 7  # In a sentence.


@pytest.fixture
def talk(studio):
    """Five sentences in talk.wav and talk.txt. Returns them, and their spans."""
    read = sentences()
    Path("talk.txt").write_text(typed(read))
    return read, join("talk.wav", read)


def aligned(text, audio="talk.wav", **options):
    (alignment,) = spkadapt.align("system", audio, text, **options)
    return alignment


def edges(words):
    return np.array([(word.start, word.end) for word in words])


def assert_within(words, spans):
    times, limits = edges(words), np.repeat(spans, WORDS, axis=0)
    assert times.shape == limits.shape and (np.diff(times.ravel()) >= 0).all()
    assert (times[:, 0] >= limits[:, 0] - 0.02).all() and (times[:, 1] <= limits[:, 1] + 0.02).all()


def unread(rng, count):
    return "".join(" ".join(words) + ".\n" for words in draw_sentences(rng, count))


def test_every_format_has_the_typed_words_and_their_phones(talk):
    read, spans = talk
    for name in ("out.TextGrid", "out.ctm", "out.JSON", "out.srt"):
        assert "warning" not in spk(f"align system talk.wav talk.txt {name}").err
    grid = textgrid.openTextgrid("out.TextGrid", includeEmptyIntervals=False)
    words, phones = (grid.getTier(name).entries for name in ("words", "phones"))
    assert [word.label for word in words] == typed(read).split()
    assert_within(words, spans)
    assert [phone.label for phone in phones] == [p for u in read for w in u.words for p in PHONES_OF[w]]
    assert grid.maxTimestamp == pytest.approx(spans[-1][1], abs=0.03)
    ctm = [line.split() for line in Path("out.ctm").read_text().splitlines()]
    assert [(row[0], float(row[2]), row[4]) for row in ctm] == [("talk", w.start, w.label) for w in words]
    (document,) = json.loads(Path("out.JSON").read_text())["utterances"]
    assert [(w["start"], w["end"], w["word"]) for w in document["words"]] == list(map(tuple, words))
    assert all(
        w["phones"][0]["start"] == w["start"] and w["phones"][-1]["end"] == w["end"]
        for w in document["words"]
    )
    assert Path("out.srt").read_text().count("-->") == len(read)
    lines = spk("align --format=ctm --tier=phones system talk.wav talk.txt -").out.splitlines()
    assert [line.split()[4] for line in lines] == [phone.label for phone in phones]


def test_times_agree_with_those_of_transcribe(talk):
    (transcript,) = spkadapt.transcribe("system", "talk.wav", times=True)
    words = aligned(" ".join(transcript.words), method="si").words
    assert np.median(np.abs(edges(words) - edges(transcript.timed))) < 0.011


@pytest.mark.parametrize("place", [0, 2, 5])
def test_a_skipped_sentence_is_left_out_and_moves_nothing(talk, place):
    read, _ = talk
    missing = replace(
        sentences(speaker=1)[0], words=[*read[place % 5].words[:1], *sentences(speaker=1)[0].words[1:]]
    )
    Path("more.txt").write_text(typed([*read[:place], missing, *read[place:]]))
    whole, partial = aligned("talk.txt"), aligned("more.txt")
    assert [part.text for part in partial.skipped] == [typed([missing]).strip()]
    assert np.abs(edges(partial.words) - edges(whole.words)).max() <= 0.021
    assert "7 word(s) were not read" in spk("align system talk.wav more.txt out.ctm").err


def test_speech_that_is_not_in_the_text_is_reported(talk):
    read, spans = talk
    alignment = aligned(typed([*read[:2], *read[3:]]))
    assert_within(alignment.words, [*spans[:2], *spans[3:]])
    ((start, end),) = edges(alignment.untranscribed)
    assert spans[2][0] <= start < end <= spans[2][1] and end - start > 1 and not alignment.skipped


def test_an_unknown_word_is_named_and_timed_until_a_lexicon_gives_its_phones(talk):
    read, _ = talk
    tokens = typed(read).split()
    like, tokens[9] = tokens[9].upper(), "Xyzzy"
    Path("odd.txt").write_text(" ".join(tokens))
    outcome = spk("align --guess-words=false --format=json system talk.wav odd.txt -")
    (unguessed,) = json.loads(outcome.out)["utterances"]
    assert unguessed["unknown"] == ["Xyzzy"] and [p["phone"] for p in unguessed["words"][9]["phones"]] == [
        "spn"
    ]
    known, guessed = aligned("talk.txt"), aligned("odd.txt")
    assert guessed.unknown + guessed.guessed == ["Xyzzy"]
    for times in (edges(guessed.words), [(word["start"], word["end"]) for word in unguessed["words"]]):
        assert np.abs(times - edges(known.words)).max() < 0.1
    assert "Xyzzy" in spk("align system talk.wav odd.txt out.ctm").err
    extra_lexicon("extra.txt", "XYZZY", like)
    outcome = spk("align --lexicon=extra.txt --format=json system talk.wav odd.txt -")
    word = json.loads(outcome.out)["utterances"][0]["words"][9]
    assert tuple(phone["phone"] for phone in word["phones"]) == PHONES_OF[like] and "Xyzzy" not in outcome.err


def test_a_long_reading_with_silences_an_aside_and_a_skipped_chapter(studio, rng):
    read = spkadapt.read_data_dir("data/train").utterances
    first, aside, second = read[:40], read[40:65], read[65:95]
    spans = join("long.wav", [30, *first[:20], 75, *first[20:], *aside, *second, 5])
    alignment = aligned(unread(rng, 50) + typed(first) + unread(rng, 150) + typed(second), "long.wav")
    assert_within(alignment.words, spans[:40] + spans[65:])
    assert [len(part.text.split()) for part in alignment.skipped] == [50 * WORDS, 150 * WORDS]
    assert np.abs(edges(alignment.untranscribed) - [spans[40][0], spans[64][1]]).max() < 1
    assert (edges(alignment.words) @ [-1, 1]).max() < 1


def test_a_segment_is_found_far_into_a_book_without_a_graph_of_the_book(talk, rng, monkeypatch):
    read, spans = talk
    sizes, build = [], stretches.script_graph
    monkeypatch.setattr(
        stretches, "script_graph", lambda *given: sizes.append(len(given[2])) or build(*given)
    )
    alignment = aligned(unread(rng, 3000) + typed(read) + unread(rng, 500))
    assert_within(alignment.words, spans)
    assert alignment.words[0].index == 3000 * WORDS and max(sizes) < 500


def test_a_text_past_the_limit_is_refused(talk, monkeypatch):
    monkeypatch.setattr("spkadapt.system.align.aligner.MOST_WORDS", 34)
    outcome = attempt("align system talk.wav talk.txt out.ctm")
    assert outcome.status and "has 35 words, and the limit is 34" in outcome.err


def test_an_entry_of_two_words_is_aligned_as_one(talk):
    tokens = typed(talk[0]).split()
    phones, tokens[9] = PHONES_OF[tokens[9].upper()], "New York,"
    Path("extra.txt").write_text(f"new york\t{' '.join(phones)}\n")
    (alignment,) = spkadapt.align(
        spkadapt.with_language("system", lexicon="extra.txt"), "talk.wav", " ".join(tokens)
    )
    assert [word.text for word in alignment.words] == tokens and not alignment.unknown
    assert tuple(phone.text for phone in alignment.words[9].phones) == phones
    spkadapt.write_results("out.ctm", alignment)
    assert Path("out.ctm").read_text().split()[4::5][9] == "New_York,"


def test_a_recording_that_stops_early_leaves_the_rest_out(talk, rng):
    read, spans = talk
    alignment = aligned(typed(read) + unread(rng, 100))
    assert_within(alignment.words, spans)
    assert [len(part.text.split()) for part in alignment.skipped] == [100 * WORDS]


def test_a_directory_gets_a_file_for_each_utterance(talk):
    read, _ = talk
    spk("enrol system data/test_enrol1 profiles")
    spk(f"align --profiles=profiles --speaker={read[0].speaker} --format=ctm system data/test out")
    assert {path.stem: path.read_text().split()[4::5] for path in Path("out").glob("*.ctm")} == {
        utterance.key: utterance.words for utterance in read
    }
    Path("folder").mkdir()
    for name in ("talk.wav", "talk.txt"):
        shutil.copy(name, "folder")
    shutil.copy("talk.wav", "folder/untold.wav")
    outcome = attempt("align system folder out")
    assert outcome.status and "skipping untold: it has no text" in outcome.err
    assert [path.name for path in Path("out").glob("*.TextGrid")] == ["talk.TextGrid"]
    assert len(list(Path("out").glob("*.ctm"))) > 1


def test_the_model_is_fitted_to_the_speaker(talk, monkeypatch):
    from spkadapt.system.align import aligner

    models, real = [], aligner.Stretch
    monkeypatch.setattr(aligner, "Stretch", lambda *a: models.append(a[3][0]) or real(*a))
    aligned("talk.txt", method="fmllr")
    before, after = (scorer.log_likelihoods(features).max(axis=1).mean() for scorer, features in models)
    assert after > before + 0.5


def test_what_cannot_be_aligned_is_refused(talk):
    Path("other.txt").write_text(typed(sentences(speaker=2)))
    Path("foreign.txt").write_text("lorem ipsum dolor sit amet")
    Path("empty.txt").write_text("\n")
    join("hiss.wav", [3])
    for operands, cause in {
        "talk.wav other.txt out.ctm": "does not seem to be what was said",
        "talk.wav foreign.txt out.ctm": "none of its words",
        "hiss.wav talk.txt out.ctm": "holds no speech",
    }.items():
        outcome = attempt(f"align system {operands}")
        assert outcome.status and cause in outcome.err and not Path("out.ctm").exists()
    assert "expected SYSTEM AUDIO TEXT OUT" in refusal("align system talk.wav talk.txt")
    assert "give --format" in refusal("align system talk.wav talk.txt out.txt")
    assert "is an input" in refusal("align --format=ctm system talk.wav talk.txt talk.txt")
    assert "missing.txt" in refusal("align system talk.wav missing.txt out.ctm")
    assert "holds no words" in refusal("align system talk.wav empty.txt out.ctm")
    assert "--tier" in refusal("align --tier=phones system talk.wav talk.txt out.json")


def test_tokens_keep_what_was_typed(tmp_path):
    words = ["it", "cost", "five", "million", "dollars", "twenty", "one", "well", "known"]
    lang = make_lang([Pronunciation(word, ("a",)) for word in words], tmp_path / "lang", LangOptions())
    tokens = tokens_of(["It", "cost—$5", "million.", "21", "-", "well-known", "Zed"], lang)
    assert [(token.typed, " ".join(token.words), token.ends_sentence) for token in tokens] == [
        ("It", "it", False),
        ("cost\u2014", "cost", False),
        ("$5", "five", False),
        ("million.", "million dollars", True),
        ("21", "twenty one", True),
        ("well-known", "well known", False),
        ("Zed", "Zed", False),
    ]
