"""A profile that keeps learning: added speech, its memory, and the speaker's pronunciations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk
from readings import sentences
from systems import aligned_likelihood

import spkadapt
from spkadapt.adapt.evidence import Evidence
from spkadapt.corpora.task import PHONES_OF
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.system.enrol import memory


@pytest.fixture
def spoken(studio):
    """One new speaker's five sentences, which are also the data directory `scored`."""
    Path("speakers").write_text("test0001")
    spk("subset-data-dir --spk-list=speakers data/test_enrol5 scored")
    return spkadapt.read_data_dir("scored").utterances


def in_steps(utterances, profiles=None, **options):
    for utterance in utterances:
        profiles = spkadapt.enrol("system", spkadapt.DataDir([utterance]), add_to=profiles, **options)
    return profiles


def fit_of(profiles):
    spkadapt.write_profiles("tried", profiles)
    return aligned_likelihood("system", "scored", "tried")


@pytest.mark.parametrize("method", ["default", "fmllr-diag", "vtln+fmllr-diag"])
def test_steps_learn_what_one_enrolment_does(spoken, method):
    last, at_once = (
        spkadapt.enrol("system", spkadapt.DataDir(part), method) for part in (spoken[4:], spoken)
    )
    stepped = in_steps(spoken, method=method)
    gain = fit_of(at_once) - fit_of(last)
    assert fit_of(stepped) > fit_of(at_once) - 0.4 * abs(gain)
    assert gain > 0 or method.startswith("vtln")  # Likelihoods at different warps do not compare.
    (one,), (other,) = stepped.values(), at_once.values()
    assert one.method == other.method and one.seconds == pytest.approx(other.seconds, rel=0.05)


def test_a_profile_without_a_memory_still_counts(spoken):
    earlier = spkadapt.enrol("system", spkadapt.DataDir(spoken[:4]), "fmllr-diag")
    released = {name: replace(profile, memory=None) for name, profile in earlier.items()}
    alone, added = (in_steps(spoken[4:], start, method="fmllr-diag") for start in (None, released))
    assert fit_of(added) > fit_of(alone)


def test_enough_transcribed_speech_ends_with_map_and_stays_small(spoken):
    spk("configure-system --map-seconds=8 system")
    few, many = in_steps(spoken[:1]), in_steps(spoken)
    assert [one.method.endswith("+map") for one in (*few.values(), *many.values())] == [False, True]
    (name, profile), system = next(iter(many.items())), spkadapt.System("system")
    before = replace(profile, method=profile.method.removesuffix("+map"), parameters=profile.parameters[:-1])
    assert not np.array_equal(profile.adapted(system).model.means, before.adapted(system).model.means)
    assert fit_of(many) > fit_of({name: before}) and Path("tried").stat().st_size < 100_000
    (unchecked,) = spkadapt.enrol("system", spkadapt.DataDir(spoken), supervised=False).values()
    assert not unchecked.method.endswith("map")


def test_the_command_adds_to_the_only_speaker_and_keeps_a_foreign_file(spoken):
    def enrol(options, utterance, system="system"):
        return f"enrol {options} --text='{' '.join(utterance.words)}' {system} {utterance.audio} me"

    spk(enrol("--add=true --speaker=ann", spoken[0]))
    first = spkadapt.read_profiles("me")["ann"].seconds
    assert "warning" not in spk(enrol("--add=true", spoken[1])).err
    spk(enrol("--add=true --speaker=bob", spoken[2]))
    profiles, before = spkadapt.read_profiles("me"), Path("me").read_bytes()
    assert profiles["ann"].seconds > 1.5 * first > profiles["bob"].seconds
    assert "--speaker" in refusal(enrol("--add=true", spoken[3]))
    spk("train-pool --num-iters=1 data/test_enrol5 system other")
    assert "another system" in refusal(enrol("--add=true --speaker=ann", spoken[3], "other"))
    assert Path("me").read_bytes() == before


def test_a_full_memory_keeps_rare_states_whatever_the_order(studio, rng, monkeypatch):
    model = spkadapt.System("system").acoustics.model
    monkeypatch.setattr(memory, "_MOST_BYTES", 200 * model.dim)
    pdfs = rng.choice(4, 3000, p=[0.6, 0.39, 0.005, 0.005]).astype(np.int32)
    frames = model.means[rng.integers(len(model.means), size=3000)] + rng.normal(0, 0.3, (3000, model.dim))

    def part(rows):
        return Evidence(frames[rows].astype(np.float32), Posterior.certain(pdfs[rows]))

    whole, grown = (
        memory.Memory.of(part(slice(None)), model),
        memory.Memory.of(part(slice(2000, None)), model),
    )
    for rows in (slice(1000), slice(1000, 2000)):
        grown = memory.Memory.of(memory.joined(grown.evidence(model, None), part(rows)), model)
    np.testing.assert_array_equal(whole.levels, grown.levels)
    assert 195 < len(whole.levels) <= 200 and whole.counts[2:].tolist() == np.bincount(pdfs)[2:].tolist()
    recalled = whole.evidence(model, None).features[-whole.counts[-1] :]
    np.testing.assert_allclose(np.sort(recalled, 0), np.sort(frames[pdfs == 3], 0), atol=whole.steps.max())


def common_word(utterances):
    """One without nasals, which the synthesiser makes too much alike."""
    said = [word for utterance in utterances for word in utterance.words if len(PHONES_OF[word]) > 3]
    return max(sorted(word for word in said if not {"M", "N", "NG"} & set(PHONES_OF[word])), key=said.count)


def test_a_word_that_someone_keeps_saying_their_own_way(studio):
    """The lexicon has two wrong phones in it, so every speaker does."""
    utterances = sentences("data/train")
    word = common_word(utterances)
    right = " ".join(PHONES_OF[word])
    strange = [phone for phone in ("SH", "M", "OY", "IY") if phone not in PHONES_OF[word]]
    lexicon = Path("data/lexicon.txt").read_text()
    wrong = " ".join([strange[0], *PHONES_OF[word][1:-1], strange[1]])
    Path("wrong.txt").write_text(lexicon.replace(f"{word} {right}\n", f"{word} {wrong}\n"))
    spk("prepare-lang wrong.txt wrong")
    spk("make-system --lang=wrong system data/lm.arpa mistaken")
    first, second, *_ = (spkadapt.DataDir([u]) for u in utterances if word in u.words)
    system = spkadapt.System("mistaken")
    (once,) = (profiles := spkadapt.enrol(system, first)).values()
    assert once.pronunciations == {word: {right: 1}} and once.speaking(system) is system
    (twice,) = (profiles := spkadapt.enrol(system, second, add_to=profiles)).values()
    assert twice.pronunciations == {word: {right: 2}}
    without = {name: replace(profile, pronunciations={}) for name, profile in profiles.items()}
    phrases = [" ".join(first.utterances[0].words)]
    listed = [spkadapt.with_language(system, phrases=phrases, tolerance=t) for t in (2, 3, 4, 6, 8, 12, 16)]
    before, after = (
        sum(word in next(spkadapt.transcribe(one, first, known)).words for one in listed)
        for known in (without, profiles)
    )
    assert after > before  # The phrase now passes stricter tolerances.
    having = [u for u in spkadapt.read_data_dir("data/train").utterances if word in u.words][:12]
    spoken = spkadapt.DataDir([replace(u, speaker=next(iter(profiles))) for u in having])
    before, after = (
        sum(word in result.words for result in spkadapt.transcribe(system, spoken, known))
        for known in (without, profiles)
    )
    assert after > before + len(having) / 4


def test_a_word_that_the_lexicon_lacks_is_learnt_from_its_speech(studio):
    """Its spelling suggests a vowel that nobody says."""
    utterances = sentences("data/train")
    word = common_word(utterances)
    new = word[:-1] + "O" + word[-1]
    spoken = [u for u in utterances if word in u.words][:2]
    renamed = [replace(u, words=[new if each == word else each for each in u.words]) for u in spoken]
    (profile,) = (profiles := spkadapt.enrol("system", spkadapt.DataDir(renamed[:1]))).values()
    assert profile.pronunciations == {new: {" ".join(PHONES_OF[word]): renamed[0].words.count(new)}}
    assert profile.speaking(spkadapt.System("system")).lang.find_word(new)
    listed = spkadapt.with_language("system", phrases=[" ".join(renamed[1].words)])
    assert (
        next(spkadapt.transcribe(listed, spkadapt.DataDir(renamed[1:]), profiles)).words == renamed[1].words
    )
