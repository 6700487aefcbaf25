"""The interface of feature sources, tried with one that is written here."""

from dataclasses import dataclass

import numpy as np
import pytest

from spkadapt import InputError, Tally, Utterance
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.segments import read_segments
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.source import AudioSource, Capability
from spkadapt.frontend.sources.stored import StoredSource
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import Audio, write_audio


@dataclass(frozen=True, eq=False)
class Peaks(AudioSource):
    """A whole source: each frame's highest and lowest sample."""

    title = "peaks"
    dim = 2

    def analyse(self, excerpt):
        return np.column_stack([excerpt.raw.max(axis=1), excerpt.raw.min(axis=1)])


def bursts(rng, seconds):
    time = np.arange(16000 * seconds) / 16000
    swell = np.maximum(np.sin(2 * np.pi * 3 * time), 0) * (time % 4 < 2)
    return np.rint(3000 * swell * np.sin(2 * np.pi * 150 * time) + rng.normal(0, 10, len(time))).astype("f4")


def peaks(samples, frames):
    hops = samples.reshape(-1, 160)[frames]
    return np.column_stack([hops.max(axis=1), hops.min(axis=1)])


def test_a_new_source_serves_training(rng, tmp_path):
    samples = bursts(rng, 1)
    write_audio(tmp_path / "a.wav", samples, 16000)
    front_end = FrontEnd(Peaks(), ContextOptions(cmvn="none", delta_order=1))
    features = Speech(front_end, [Utterance("a", "s", str(tmp_path / "a.wav"))], Tally()).features()["a"]
    assert features.shape == (98, 4)
    np.testing.assert_array_equal(features[:, :2], peaks(samples, np.arange(98)))


def test_a_new_source_gets_the_samples_of_just_the_frames_that_segments_keep(rng):
    samples = bursts(rng, 48)
    samples[0] = 1
    blocks = Audio(samples[:, None], 16000).blocks()
    segments = list(read_segments(Utterance("a", "s", "a.wav"), blocks, Peaks(), levelled=False))
    assert len(segments) > 2 and 2000 < sum(len(segment.frames) for segment in segments) < 4000
    for segment in segments:
        np.testing.assert_array_equal(Peaks().analyse(segment), peaks(samples, segment.frames))


@pytest.mark.parametrize("source", [Peaks(), StoredSource()])
def test_what_a_source_lacks_is_refused_by_name(source):
    with pytest.raises(InputError, match=f"vtln needs a warp .* which {source.title} cannot give"):
        source.require(Capability.WARP, "vtln")
    with pytest.raises(InputError, match="VTS needs power spectra"):
        MelSource.of(source, "VTS")


def test_speech_is_found_in_features_of_unknown_meaning(rng):
    is_speech = (np.arange(200) >= 50) & (np.arange(200) < 160)
    statics = rng.normal(0, [1, 30, 1], (200, 3)) + np.outer(is_speech, [-6, 0, 5])
    loudness = StoredSource(FrameOptions(), 3).loudness(statics.astype("f4"))
    assert np.mean((loudness > 0) == is_speech) > 0.97
