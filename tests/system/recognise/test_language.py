"""Phrases, other language models and extra words, in a system directory and in a packed system."""

import json
from pathlib import Path

import numpy as np
import pocketsphinx_stand_in
import pytest
from commands import refusal, spk, table
from readings import extra_lexicon, join, sentences, typed

import spkadapt
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.corpora.task import PHONES_OF
from spkadapt.graph.arpa import read_arpa
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.search.timing import word_frames
from spkadapt.system.recognise import language_graphs, more_words


@pytest.fixture
def read(studio, monkeypatch):
    """A training speaker's sentences, which the model gets right. phrases.txt lists the first three."""
    monkeypatch.setenv("SPKADAPT_CACHE", str(studio / "cache"))
    Path("phrases.txt").write_text(typed(sentences("data/train")[:3]))
    return sentences("data/train")[:5]


def words(line):
    return spk(f"transcribe {line}").out.split()[1:]


def pack(studio, monkeypatch):
    pocketsphinx_stand_in.install(monkeypatch, studio, "data/lexicon.txt", "data/lm.arpa")
    spk("pack-system --max-ngrams=20 system data/lexicon.txt packed")


def test_only_listed_phrases_are_printed(read):
    join("hiss.wav", [3])
    outcome = spk(f"transcribe --phrases=phrases.txt system hiss.wav {' '.join(u.audio for u in read)}")
    assert outcome.out.splitlines() == [" ".join([u.key, *u.words]) for u in read[:3]]
    assert outcome.err.count("holds none of the phrases") == 2 and "hiss holds no speech" in outcome.err
    assert len(words(f"--phrases=phrases.txt --tolerance=100 system {read[4].audio}")) == 7


def test_a_list_past_the_limit_is_refused_at_its_line(read, monkeypatch):
    monkeypatch.setattr("spkadapt.graph.phrases.MOST_WORDS", 14)
    message = refusal(f"transcribe --phrases=phrases.txt system {read[0].audio}")
    assert "the limit of 14 words at line 3" in message and "make-lm" in message


def test_an_extra_entry_stands_for_its_words_even_if_they_are_known(read):
    first, *rest = read[0].words
    Path("extra.txt").write_text(f"{rest[-1]} {first}\t0.9\t{' '.join(PHONES_OF[first])}\n")
    Path("phrases.txt").write_text(" ".join([rest[-1], first, *rest]).lower())
    said = words(f"--phrases=phrases.txt --lexicon=extra.txt system {read[0].audio}")
    assert said == [f"{rest[-1]}_{first}", *rest]


def test_several_phrases_among_other_speech_come_with_their_times(read):
    spans = join("all.wav", [read[2], read[4], 2, read[0], read[0], read[3]])
    outcome = spk("transcribe --phrases=phrases.txt --format=json --lattices=ark:lat system all.wav")
    (utterance,) = json.loads(outcome.out)["utterances"]
    assert [item["phrase"] for item in utterance["phrases"]] == typed(
        [read[2], read[0], read[0]]
    ).splitlines()
    for item, (start, end) in zip(utterance["phrases"], [spans[0], *spans[2:4]]):
        assert start <= item["start"] < item["end"] <= end and item["confidence"] > 0.9
    system, lattice = spkadapt.System("system"), table("lat", LATTICE)["all"]
    path = lattice_best_path(lattice, arc_costs(lattice, 0.0625))
    frames = word_frames(system.lang, system.acoustics.model.transitions, path.alignment, path.words)
    assert [start / 100 for start, _ in frames] == pytest.approx(
        [w["start"] for w in utterance["words"]], abs=0.03
    )


def test_single_words_run_together_and_half_a_phrase_is_none(read):
    system = spkadapt.with_language("system", phrases=[word for u in read for word in u.words])
    assert (
        next(spkadapt.transcribe(system, read[0].audio, self_adaptation="unsupervised")).words
        == read[0].words
    )
    samples = read_audio(read[0].audio).channel(0)
    write_audio("half.wav", samples[: len(samples) // 2], 16000)
    assert not words("--phrases=phrases.txt system half.wav")


def test_a_phrase_file_as_people_save_it(read):
    lines = [
        "# commands",
        *(f"  \u201c{line}\u201d\t" for line in typed(read[:3] * 2).splitlines()),
        "",
        "---",
    ]
    Path("saved.txt").write_bytes("\r\n".join(lines).encode("utf-16"))
    assert words(f"--phrases=saved.txt system {read[1].audio}") == read[1].words
    Path("saved.txt").write_text("\n# nothing\n")
    assert "holds no phrases" in refusal(f"transcribe --phrases=saved.txt system {read[1].audio}")


def test_phrases_never_build_or_read_the_large_graph(read, studio, monkeypatch):
    pack(studio, monkeypatch)
    Path("system/HCLG.fst").unlink()
    for name in ("packed", "system"):
        assert words(f"--phrases=phrases.txt {name} {read[0].audio}") == read[0].words
        assert len(spk(f"align --format=ctm {name} {read[0].audio} phrases.txt -").out.splitlines()) == 7
    assert not list(Path("cache").glob("*graph*"))


def test_a_language_model_weighs_phrases_that_sound_alike(read):
    extra_lexicon("extra.txt", "Xyzzy", read[0].words[-1])
    twins = read[0].words, [*read[0].words[:-1], "Xyzzy"]
    Path("twins.txt").write_text("\n".join(map(" ".join, twins)))
    for likelier in twins:
        write_arpa("lm.arpa", kneser_ney([likelier] * 9, {*twins[0], "Xyzzy"}, 2))
        assert (
            words(f"--phrases=twins.txt --lexicon=extra.txt --lm=lm.arpa system {read[0].audio}") == likelier
        )


def test_a_language_model_is_built_once_and_profiles_stay_valid(read, monkeypatch):
    spk(f"enrol system {read[1].audio} me")
    extra_lexicon("extra.txt", "Xyzzy", read[0].words[2])
    said = [*read[0].words[:2], "Xyzzy", *read[0].words[3:]]
    write_arpa("lm.arpa", kneser_ney([said], set(said), 3))
    line = f"transcribe --profiles=me --lm=lm.arpa --lexicon=extra.txt system {read[0].audio}"
    first, second = spk(line), spk(line)
    assert first.out == second.out and first.out.split()[1:] == said
    assert "building a graph" in first.err and "building a graph" not in second.err
    write_arpa("lm.arpa", kneser_ney([read[0].words], set(read[0].words), 3))
    changed = spk(line)
    assert changed.out.split()[1:] == read[0].words and "never recognised: Xyzzy" in changed.err
    next(Path("cache").glob("*/contents/graph")).write_bytes(b"")
    assert spk(line).out == changed.out
    system = spkadapt.System("system")
    assert language_graphs.graph_of_model(system, system.lang, "data/lm.arpa", 20).rescoring


@pytest.mark.parametrize("kind", ["plain", "rescored", "packed"])
def test_an_extra_word_joins_the_systems_own(read, studio, monkeypatch, kind):
    """The system is made without one word of the sentence."""
    said = read[0].words
    word = said[3]
    kept = [line for line in Path("data/lexicon.txt").read_text().splitlines() if line.split()[0] != word]
    Path("fewer.txt").write_text("\n".join(kept))
    if kind == "packed":
        pocketsphinx_stand_in.install(monkeypatch, studio, "fewer.txt", "data/lm.arpa")
        spk("pack-system --max-ngrams=20 system fewer.txt small")
    else:
        spk("prepare-lang fewer.txt fewer")
        options = "--rescore=true --max-ngrams=20" * (kind == "rescored")
        spk(f"make-system --lang=fewer {options} system data/lm.arpa small")
    extra_lexicon("extra.txt", word, word)
    Path("names.txt").write_text(f"# Mine\n{word.title()}\n")
    text = f"--text='{' '.join(said)}'"
    assert "not in the lexicon" in spk(f"enrol {text} small {read[0].audio} me").err
    assert "not in the lexicon" not in spk(f"enrol --lexicon=extra.txt {text} small {read[0].audio} me").err
    assert word not in words(f"--profiles=me small {read[0].audio}")
    spoken = words(f"--profiles=me --lexicon=extra.txt --format=ctm small {read[0].audio}")[3::6]
    assert spoken[:-1] == said[:-1] and len(spoken) == len(said)  # The last word has a close rival.
    assert words(f"--profiles=me --words=names.txt --lexicon=extra.txt small {read[0].audio}") == spoken
    if kind == "plain":
        assert "--rescore=true" in refusal(f"transcribe --lm=names.txt --lm-weight=0.5 small {read[0].audio}")


def test_a_language_model_is_made_over_a_systems_lexicon(read, studio, monkeypatch):
    pack(studio, monkeypatch)
    for number, lexicon in enumerate(["lang/lexicon.txt", "system", "packed"]):
        spk(f"make-lm --keys=false phrases.txt {lexicon} {number}.arpa")
    assert len({Path(f"{number}.arpa").read_text() for number in range(3)}) == 1


def test_a_phone_that_the_model_lacks_is_named(read):
    Path("extra.txt").write_text("word W QQ D\n")
    assert "'word' has the phone 'QQ'" in refusal(f"transcribe --lexicon=extra.txt system {read[0].audio}")


def test_slots_come_in_json_and_a_phrase_that_is_one_word_off_is_refused(read):
    first, second, *rest = read[0].words
    other = max(sorted(PHONES_OF), key=lambda word: len(set(PHONES_OF[word]) - set(PHONES_OF[second])))
    Path("list.txt").write_text(
        f"[Order]\n[{other}] {first} ({other} | {second}){{thing}} {' '.join(rest)}\n"
    )
    outcome = spk(f"transcribe --phrases=list.txt --format=json system {read[0].audio}")
    (phrase,) = json.loads(outcome.out)["utterances"][0]["phrases"]
    assert (phrase["phrase"].split(), phrase["intent"], phrase["slots"]) == (
        read[0].words,
        "Order",
        {"thing": second},
    )
    Path("list.txt").write_text(" ".join([first, other, *rest]))
    assert not words(f"--phrases=list.txt system {read[0].audio}")
    fields = words(
        f"--phrases=list.txt --min-confidence=0 --tolerance=30 --format=ctm system {read[0].audio}"
    )
    assert float(fields[4::6][1]) < 0.5 < float(fields[4::6][-1])


def test_a_mixed_model_favours_its_text_and_keeps_the_rest(read):
    spk("make-system --rescore=true --max-ngrams=20 system data/lm.arpa rescored")
    extra_lexicon("extra.txt", "Xyzzy", read[0].words[2])
    noted = [*read[0].words[:2], "Xyzzy", *read[0].words[3:]]
    Path("notes.txt").write_text(f"{' '.join(noted)}.\n" * 3)
    line = "--lexicon=extra.txt --lm=notes.txt --lm-weight={} rescored {}"
    assert words(line.format(0.5, read[0].audio)) == noted
    assert words(line.format(0.5, read[1].audio)) == read[1].words
    assert "only for --lm" in refusal(f"transcribe --lm-weight=0.5 rescored {read[0].audio}")
    assert not list(Path("cache").glob("*graph*"))


def test_mixing_gives_the_costs_of_the_interpolated_model(read):
    spk("make-system --rescore=true --max-ngrams=20 system data/lm.arpa rescored")
    system, said = spkadapt.System("rescored"), read[1].words
    write_arpa("own.arpa", kneser_ney([said[:4], read[0].words], PHONES_OF, 2))
    ids = [system.lang.words.ids[word] for word in ["<s>", *said, "</s>"]]
    ours, theirs = (
        np.array([10 ** model.log_probability(ids[:end]) for end in range(2, len(ids) + 1)])
        for model in (read_arpa(name, system.lang.words) for name in ("data/lm.arpa", "own.arpa"))
    )

    def graph_cost(recogniser):
        (result,) = spkadapt.transcribe(recogniser, read[1].audio, times=True)
        assert result.words == said
        return lattice_best_path(result.lattice, arc_costs(result.lattice, 0.0625)).graph_cost

    change = graph_cost(spkadapt.with_language(system, lm="own.arpa", lm_weight=0.4)) - graph_cost(system)
    assert change == pytest.approx(np.log(ours / (0.6 * ours + 0.4 * theirs)).sum(), abs=0.05)


def test_grafted_words_and_their_neighbours_keep_their_triphones(read, monkeypatch):
    monkeypatch.setattr(more_words, "_WORD_COST", -2.0)  # So that a twin beats its word.
    monkeypatch.setattr(more_words, "_SHARE", 100.0)

    def best(system, utterance):
        (result,) = spkadapt.transcribe(system, utterance.audio, times=True)
        return result.words, lattice_best_path(result.lattice, arc_costs(result.lattice, 0.0625)).alignment

    for utterance in read:
        twins = {word: f"{word}X" for word in utterance.words[1:3]}
        Path("twins.txt").write_text("".join(f"{twins[w]} {' '.join(PHONES_OF[w])}\n" for w in twins))
        (plain, states), (said, grafted_states) = (
            best(system, utterance)
            for system in ("system", spkadapt.with_language("system", lexicon="twins.txt"))
        )
        assert said == [twins.get(word, word) for word in plain]
        np.testing.assert_array_equal(grafted_states, states)
