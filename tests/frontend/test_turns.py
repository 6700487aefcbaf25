"""Gain, turns and room sound, on synthetic speech."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from spkadapt import read_data_dir
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.bandwidth import upper_edge
from spkadapt.frontend.gain import at_ordinary_level, at_target_level
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.segments import read_segments, whole_segment
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.io.audio.recording import Audio, read_audio
from spkadapt.io.data.datadir import Utterance

OPTIONS, UTTERANCE = FrameOptions(), Utterance("a", "s", "a.wav")


@pytest.fixture
def sentences(trained):
    utterances = read_data_dir(trained / "data/test").utterances[:4]
    return [at_target_level(read_audio(u.audio).channel(0), 16000) for u in utterances]


def audio_of(*parts):
    return Audio(np.concatenate(parts).astype("f4")[:, None], 16000)


def segments(*parts, **options):
    return list(read_segments(UTTERANCE, audio_of(*parts).blocks(), MelSource(OPTIONS), **options))


def telephone(samples):
    return sosfilt(butter(16, [300, 3400], "band", fs=16000, output="sos"), samples)


def room(rng, seconds, level):
    """Noise that swells by 8 dB, so that it is not steady."""
    times = np.arange(16000 * seconds) / 16000
    return rng.normal(0, level, len(times)) * 10 ** (0.2 * np.sin(2 * np.pi * 3 * times))


@pytest.mark.parametrize("decibels", [-120, -60, -20, 30, 200])
def test_gain_changes_no_spectrum(sentences, decibels):
    (plain,), (changed,) = segments(sentences[0]), segments(sentences[0] * 10 ** (decibels / 20))
    np.testing.assert_array_equal(changed.frames, plain.frames)
    np.testing.assert_allclose(changed.activity.levels, plain.activity.levels, atol=0.01)


def test_an_ordinary_level_and_silence_are_left_alone(sentences):
    for samples in (sentences[0] / 2, np.zeros(9000, "f4"), np.ones(3, "f4")):
        np.testing.assert_array_equal(at_ordinary_level(samples, 16000), samples)
    assert len(segments(*sentences)) == 1


@pytest.mark.parametrize("repeats", [1, 8])
@pytest.mark.parametrize(("gain", "is_narrow"), [(0.1, False), (0.03, False), (0.1, True), (1, True)])
@pytest.mark.parametrize("guest", [0, 1])
def test_a_voice_at_another_level_or_in_another_band_is_cut_apart(sentences, guest, gain, is_narrow, repeats):
    turns = sentences * repeats
    turns[guest::2] = [gain * (telephone(x) if is_narrow else x) for x in turns[guest::2]]
    parts, starts = segments(*turns), np.cumsum([0, *map(len, turns)]) / 160
    assert [frame for part in parts for frame in part.span] == list(range(parts[-1].span.stop))
    covered = set()
    for part in (part for part in parts if len(part.frames) > 50):
        (turn,) = set(np.searchsorted(starts, part.frames[part.activity.speech(20)]) - 1)
        covered.add(turn)
        assert (upper_edge(part.spectra, OPTIONS, 16000) is not None) == (is_narrow and turn % 2 == guest)
    assert covered == set(range(len(turns)))


def test_turns_that_must_stay_together_are_brought_to_one_level(sentences):
    (segment,) = segments(sentences[0], sentences[0] / 30, cuts_turns=False)
    is_first, energy = segment.frames < len(sentences[0]) / 160, segment.spectra.log_energy
    assert energy[~is_first].max() == pytest.approx(energy[is_first].max(), abs=0.2)


def test_unsteady_room_sound_is_dropped(rng, sentences):
    (plain,), (segment,) = (
        segments(sentences[0]),
        segments(room(rng, 7, 150), sentences[0], room(rng, 7, 150)),
    )
    assert np.isin(700 + plain.frames[plain.activity.speech()], segment.frames).all()
    assert len(segment.frames) <= len(sentences[0]) / 160 + 100


def test_the_room_sound_of_a_long_lull_is_not_raised_to_the_level_of_speech(rng, sentences):
    parts = segments(room(rng, 60, 10), sentences[0], room(rng, 60, 10))
    frames, spoken = np.concatenate([part.frames for part in parts]), len(sentences[0]) / 160
    assert len(frames) > spoken / 2 and 5940 < frames.min() < frames.max() < 6060 + spoken


def test_a_word_neither_spans_dropped_silence_nor_swallows_room_sound(rng):
    segment = whole_segment(UTTERANCE, audio_of(room(rng, 3, 10), room(rng, 1, 3000)), MelSource(OPTIONS))
    (swallowing, short, empty) = segment.word_times([(0, 350), (280, 350), (398, 398)])
    assert swallowing == pytest.approx((3, 3.5), abs=0.08)
    assert [*short, *empty] == pytest.approx([2.8, 3.5, 3.98, 3.98])
    gapped = replace(segment, frames=segment.frames + 500 * (segment.frames >= 295))
    assert next(gapped.word_times([(255, 320)])) == pytest.approx((7.95, 8.2))


def test_a_word_trimmed_to_its_vowel_is_speech_without_pauses(sentences):
    whole = whole_segment(UTTERANCE, audio_of(sentences[0]), MelSource(OPTIONS))
    top = int(whole.activity.levels[:, 0].argmax())
    vowel = whole.keeping(slice(top - 5, top + 5))
    verdicts = [has_speech(vowel.activity, vowel.spectra, OPTIONS, 30.0, brief) for brief in (False, True)]
    assert verdicts == [False, True]
    assert vowel.activity.speech_or_all().all() and not whole.activity.speech_or_all().all()
