"""Recordings and transcripts as people make them, through enrol and transcribe, on synthetic speech."""

import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, spk, table

import spkadapt
from spkadapt.io.audio.recording import read_audio, resample, write_audio
from spkadapt.io.data.datadir import write_data_dir
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.system.directory.reference import Reference
from spkadapt.system.prepare.normalisation import SpeechMean, normalised
from spkadapt.system.prepare.preparation import Preparation
from spkadapt.system.recognise.recogniser import Recogniser


@pytest.fixture
def test_set(studio):
    return spkadapt.read_data_dir("data/test")


def samples_of(utterance):
    return read_audio(utterance.audio).channel(0)


def changed(data, change, rate=16000):
    """A copy of the data whose audio has gone through `change`."""
    folder = Path(f"changed{len(list(Path().glob('changed*')))}")
    folder.mkdir()
    for utterance in data.utterances:
        write_audio(folder / utterance.key, change(samples_of(utterance)), rate)
    return spkadapt.DataDir([replace(u, audio=str(folder / u.key)) for u in data.utterances])


def recognised(data, profiles=None, **options):
    system = spkadapt.System("system")
    system = spkadapt.System(
        "system", replace(system.settings, enrolment=replace(system.settings.enrolment, **options))
    )
    return {transcript.key: transcript.words for transcript in spkadapt.transcribe(system, data, profiles)}


def wer(data, profiles=None, **options):
    return spkadapt.count_errors(data.transcripts(), recognised(data, profiles, **options)).wer


def test_digital_silence_changes_no_word(test_set):
    padded = changed(test_set, lambda x: np.pad(x, (32000, 12345)))
    assert recognised(padded) == recognised(test_set)
    assert wer(padded, condition_audio=False) > 2 * wer(padded)


@pytest.mark.parametrize("level", [0.5, 5, 200])
def test_hiss_around_the_speech_costs_nothing(rng, test_set, level):
    padded = changed(
        test_set, lambda x: np.concatenate([rng.normal(0, level, 32000), x, rng.normal(0, level, 64000)])
    )
    assert wer(padded) <= wer(test_set) + 1.5


def test_one_file_at_a_time_does_as_well_as_a_batch(test_set):
    profiles = spkadapt.enrol(spkadapt.System("system"), spkadapt.read_data_dir("data/test_enrol1"))
    alone = {}
    for utterance in test_set.utterances:
        alone |= recognised(spkadapt.DataDir([utterance]), profiles)
    assert spkadapt.count_errors(test_set.transcripts(), alone).wer <= wer(test_set, profiles) + 1.5


REFERENCE = Reference(np.r_[6.0, 2, 0, 0], np.r_[-14.0, -5, 0, 0], np.full(4, 3.0), np.r_[1.0, 0, 0, 0], 0.3)


def drawn(rng, speech, pause, channel):
    """Statics like the reference's through a channel, and which frames are speech."""
    mask = np.arange(speech + pause) < speech
    means = np.where(mask[:, None], REFERENCE.speech, REFERENCE.pause) + channel
    return (means + rng.normal(0, 1, means.shape)).astype("f4"), mask


@pytest.mark.parametrize("pause", [0, 30, 3000])
def test_normalisation_finds_the_channel_whatever_the_share_of_pauses(rng, pause):
    channel = rng.normal(0, 10, 4)
    statics, mask = drawn(rng, 500, pause, channel)
    (result,) = normalised([statics], [mask], REFERENCE)
    np.testing.assert_allclose((statics - result)[0], channel, atol=0.25)


@pytest.mark.parametrize(
    ("other", "helps"), [([0, 0, 0, 0], True), ([20, 0, 0, 0], True), ([0, 20, -20, 20], False)]
)
def test_a_profile_steadies_a_short_file_at_any_gain_but_not_through_another_microphone(rng, other, helps):
    statics, mask = drawn(rng, 30, 0, np.array([0, 0, 2.0, 0]))  # The word's own colour, not the channel's.
    prior = SpeechMean(REFERENCE.speech + other, 1000)
    alone, steadied = (
        statics[0] - normalised([statics], [mask], REFERENCE, prior=p)[0][0] for p in (None, prior)
    )
    assert steadied[0] == pytest.approx(alone[0], abs=0.05)
    assert (
        np.abs(steadied[1:]).max() < 0.7 < 1.5 < np.abs(alone[1:]).max()
        if helps
        else np.allclose(steadied, alone, atol=0.05)
    )


def test_the_reference_is_what_the_training_speech_was_like(studio):
    system = spkadapt.System("system")
    train = spkadapt.read_data_dir("data/train").shard(0, 3)
    front_end, shifts = system.acoustics.front_end, []
    for utterances in train.by_speaker().values():
        speech = Preparation.of(system).to_enrol(utterances, True, spkadapt.Tally())
        statics = speech.statics()
        ours, kaldis = speech.normalised(statics), front_end.normalise(list(statics.values()))
        shifts.append((np.concatenate(ours) - np.concatenate(kaldis)).mean(axis=0))
    assert np.abs(np.mean(shifts, axis=0) / system.reference.spread).max() < 0.2


@pytest.mark.parametrize("rate", [8000, 16000])
def test_a_narrow_band_is_named_and_allowed_for(test_set, caplog, rate):
    narrow = changed(test_set, lambda x: resample(resample(x, 16000, 8000), 8000, rate), rate)
    clean = wer(test_set)
    assert "narrow band" not in caplog.text
    assert wer(narrow) < min(2 * clean, 0.8 * wer(narrow, condition_audio=False))
    assert "a narrow band, with nothing above" in caplog.text


def test_a_profile_from_narrow_band_speech_learns_the_speaker_and_not_the_band(test_set):
    narrow = changed(spkadapt.read_data_dir("data/test_enrol5"), lambda x: resample(x, 16000, 8000), 8000)
    profiles = spkadapt.enrol(spkadapt.System("system"), narrow, "fmllr-diag+map")
    assert wer(test_set, profiles) < wer(test_set)


@pytest.fixture
def talk(rng, test_set):
    """All test utterances in one file, with pauses of several sorts. Gives each one's start in seconds."""
    pauses = [np.zeros(0), np.zeros(48000), rng.normal(0, 5, 16000 * 50), *[np.zeros(0)] * 27]
    parts = [np.append(samples_of(u), pause) for u, pause in zip(test_set.utterances, pauses)]
    write_audio("talk.wav", np.concatenate(parts), 16000)
    return np.cumsum([0, *map(len, parts)]) / 16000


def timed(output):
    return [(line.split()[4], float(line.split()[2])) for line in output.splitlines()]


def test_a_long_recording_keeps_its_words_and_their_times(test_set, talk):
    said = [word for utterance in test_set.utterances for word in utterance.words]
    (line,) = spk("transcribe system talk.wav").out.splitlines()
    assert spkadapt.count_errors({"talk": said}, {"talk": line.split()[1:]}).wer < wer(test_set) + 3
    whole = timed(spk("transcribe --format=ctm system talk.wav").out)
    apart = [
        (word, start + time)
        for utterance, start in zip(test_set.utterances, talk)
        for word, time in timed(spk(f"transcribe --format=ctm system {utterance.audio}").out)
    ]
    matched = [any(w == word and abs(t - time) < 0.035 for w, t in whole) for word, time in apart]
    assert np.mean(matched) > 0.8 and np.mean(matched[-30:]) > 0.7


def test_a_lattice_spans_the_whole_recording(talk):
    ctm = timed(spk("transcribe --format=ctm --lattices=ark:lattices system talk.wav").out)
    system, lattice = spkadapt.System("system"), table("lattices", LATTICE)["talk"]
    path = lattice_best_path(lattice, arc_costs(lattice, system.settings.search.acoustic_scale))
    assert system.lang.words.spell(path.words.tolist()) == [word for word, _ in ctm]
    assert len(path.alignment) == pytest.approx(100 * talk[-1], abs=3)
    phones, bounds = system.acoustics.model.transitions.split_phones(path.alignment)
    starts = bounds[:-1][~np.isin(phones, system.lang.silence_phones)]
    assert np.isin(np.rint([100 * time for _, time in ctm]), starts).all()


def peak_memory(line):
    """On one thread, since several read further ahead than these short inputs reach."""
    tracemalloc.start()
    spk(f"{line} --num-threads=1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("line", ["transcribe --format=ctm system {}", "enrol system {} profiles"])
def test_memory_does_not_grow_with_the_length_of_a_recording(test_set, line):
    minutes, peaks = np.concatenate([samples_of(u) for u in test_set.utterances] * 2), []
    for copies in (1, 1, 4):  # The first run loads what stays loaded.
        write_audio("long.wav", np.tile(minutes, copies), 16000)
        peaks.append(peak_memory(line.format("long.wav")))
    assert peaks[2] < 1.15 * peaks[1]


def test_memory_does_not_grow_with_the_number_of_files(test_set):
    peaks = []
    for run, copies in enumerate((1, 2, 6)):
        files = [
            replace(u, key=f"{u.key}-{n}", speaker="one") for n in range(copies) for u in test_set.utterances
        ]
        Path(f"many{run}").mkdir()
        write_data_dir(Path(f"many{run}"), spkadapt.DataDir(files))
        peaks.append(peak_memory(f"transcribe system many{run}"))
    assert peaks[2] < 1.15 * peaks[1]


@pytest.mark.parametrize("text", ["", "--text='PICK THE RED PEN'"])
@pytest.mark.parametrize("level", [0, 0.5, 300])
def test_audio_without_speech_makes_no_profile_and_no_words(rng, studio, text, level):
    write_audio("quiet.wav", rng.normal(0, level, 48000), 16000)
    outcome = attempt(f"enrol {text} system quiet.wav me")
    assert outcome.status and "quiet: it holds no speech" in outcome.err and not Path("me").exists()
    outcome = spk("transcribe system quiet.wav")
    assert outcome.out == "quiet\n" and "holds no speech" in outcome.err


def test_a_wrong_transcript_is_decoded_instead_and_a_right_one_is_kept(test_set, caplog):
    system, texts = spkadapt.System("system"), [u.words for u in test_set.utterances]
    spkadapt.enrol(system, test_set, "nmf")
    assert "decoded instead" not in caplog.text
    wrong = [replace(u, words=words) for u, words in zip(test_set.utterances, texts[1:] + texts[:1])]
    spkadapt.enrol(system, spkadapt.DataDir(wrong), "nmf")
    assert caplog.text.count("does not seem to be what was said") >= 0.8 * len(wrong)


@pytest.mark.parametrize("text", ["MOVE YOUR BEIGE MAZE", "MOVE YOUR BEIGE MAZE " * 30])
def test_a_wrong_transcript_gives_the_profile_that_none_would(test_set, text):
    audio = test_set.utterances[0].audio
    assert "decoded instead" in spk(f"enrol --text='{text}' system {audio} wrong").err
    spk(f"enrol system {audio} none")
    assert Path("wrong").read_bytes() == Path("none").read_bytes()


def test_a_wrong_transcript_is_used_when_the_check_is_off(test_set):
    audio, text = test_set.utterances[0].audio, "MOVE YOUR BEIGE MAZE "
    spk(f"enrol system {audio} none")
    assert "decoded instead" not in spk(f"enrol --check-text=false --text='{text}' system {audio} wrong").err
    assert Path("wrong").read_bytes() != Path("none").read_bytes()
    outcome = attempt(f"enrol --check-text=false --text='{text * 30}' system {audio} too-long")
    assert outcome.status == 1 and "cannot be aligned" in outcome.err and not Path("too-long").exists()


@pytest.mark.parametrize("options", ["--norm-vars", "--cmvn=utterance", "--power-mean=0.3", "--cmvn=none"])
def test_other_normalisations_bear_silence_too(rng, test_set, options):
    spk("subset-data-dir --shard=1/2 data/train few")
    spk(f"train-front-end {options} --num-leaves=120 --num-gaussians=300 --num-iters=3 few system other")
    shutil.rmtree("system")
    spk("make-system other data/lm.arpa system")
    padded = changed(test_set, lambda x: np.concatenate([rng.normal(0, 2, 32000), x, np.zeros(64000)]))
    assert wer(padded) <= wer(test_set, condition_audio=False) + 2


def test_a_closely_trimmed_word_is_not_normalised_down_to_silence(rng):
    statics, mask = drawn(rng, 30, 0, np.zeros(4))
    (result,) = normalised([statics + np.float32([25, 0, 0, 0])], [mask], REFERENCE)
    assert np.sort(result[:, 0])[-8] == pytest.approx(
        REFERENCE.speech[0] + 1.3 * REFERENCE.spread[0], abs=0.1
    )


def test_an_empty_hypothesis_comes_with_a_warning(test_set, caplog, monkeypatch):
    def as_silence(recogniser, features, model, *_):
        return recogniser.recognise(model.scorer, features, [])

    monkeypatch.setattr(Recogniser, "_decoded", as_silence)
    assert recognised(spkadapt.DataDir(test_set.utterances[:1])) == {test_set.utterances[0].key: []}
    assert f"{test_set.utterances[0].key}: no word was recognised" in caplog.text
