"""The interface of feature sources, tried with one that is written here, and sources side by side."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, shell, spk
from samples import sound

import spkadapt
from spkadapt import InputError, Tally, Utterance
from spkadapt.frontend.denoise import NoiseOptions
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.segments import read_segments
from spkadapt.frontend.sources.choice import changed_source, with_pitch
from spkadapt.frontend.sources.joined import JoinedSource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.pitch import PitchSource
from spkadapt.frontend.sources.source import AudioSource, Capability
from spkadapt.frontend.sources.stored import StoredSource
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import Audio, write_audio
from spkadapt.io.store.container import load

AUDIO = Audio(sound(0).astype("f4")[:8000, None], 16000)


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


@pytest.mark.parametrize("denoise", ["none", "logmmse"])
def test_each_part_gives_what_it_gives_alone(denoise):
    parts = MelSource(noise=NoiseOptions(denoise, deltas_from="original")), Peaks(), PitchSource(cmvn=False)
    joined = JoinedSource.of(*parts)
    assert joined.keeps_original == (denoise != "none")
    alone = [FrontEnd(part).features(AUDIO, warp=1.1).reshape(-1, 3, part.dim) for part in parts]
    together = FrontEnd(joined).features(AUDIO, warp=1.1).reshape(-1, 3, joined.dim)
    np.testing.assert_allclose(together, np.concatenate(alone, axis=2), atol=2e-3)
    assert abs(together[:, 0, :15].mean(axis=0)).max() < 0.01 and together[:, 0, 15].mean() < -0.1
    np.testing.assert_array_equal(
        joined.gain_direction()[:18], np.pad(parts[0].gain_direction()[:13], (0, 5))
    )
    missing = joined.missing_directions(3400, 1.0)
    np.testing.assert_array_equal(missing, np.pad(parts[0].missing_directions(3400, 1.0), ((0, 5), (0, 0))))


def test_pitch_is_tracked_before_silence_is_dropped(rng):
    samples, source, utterance = bursts(rng, 8), with_pitch(MelSource()), Utterance("a", "s", "a.wav")
    samples[[0, -1]] = 1
    (whole,) = source.statics([source.analyse(source.excerpt(utterance, samples))])
    (segment,) = read_segments(utterance, Audio(samples[:, None], 16000).blocks(), source, levelled=False)
    assert len(segment.frames) < 0.8 * len(whole)
    np.testing.assert_allclose(source.statics([source.analyse(segment)])[0], whole[segment.frames], atol=1e-4)


def test_parts_must_share_their_frames_and_offer_no_spectra():
    with pytest.raises(InputError, match="share their frames"):
        JoinedSource.of(MelSource(), PitchSource(FrameOptions(frame_shift=5)))
    with pytest.raises(InputError, match="which mel features with pitch features cannot give"):
        MelSource.of(with_pitch(MelSource()), "VTS")


@pytest.mark.parametrize(("name", "dim"), [(None, 13), ("fbank+pitch", 26), ("mfcc", 10)])
def test_a_change_of_features_keeps_pitch_unless_its_name_leaves_it_out(name, dim):
    old, bands = JoinedSource.of(MelSource(), PitchSource(cmvn=False)), {} if dim > 20 else {"num_ceps": 10}
    new = changed_source(old, name, bands, NoiseOptions(), None, spkadapt.DataDir([]))
    assert new.dim == dim and new.takes_cmvn.all() == (name == "mfcc")


def test_the_stored_sample_gives_the_same_features():
    stored = load(Path(__file__).parents[1] / "formats/single/pitch.front-end", FrontEnd)
    np.testing.assert_array_equal(stored.features(AUDIO), FrontEnd(with_pitch(MelSource())).features(AUDIO))


def test_a_system_with_pitch_is_trained_and_used(studio):
    spk("subset-data-dir --shard=1/3 data/train few")
    sizes = "--num-leaves=120 --num-gaussians=300 --num-iters=3"
    spk(f"train-front-end --features=mfcc+pitch {sizes} few system tri")
    spk("make-system tri data/lm.arpa pitched")
    data = spkadapt.read_data_dir("few").of_speakers(["train0001"])
    profiles = spkadapt.enrol("pitched", data, "vtln+mllr-diag")
    hypotheses = {one.key: one.words for one in spkadapt.transcribe("pitched", data, profiles)}
    assert spkadapt.count_errors(data.transcripts(), hypotheses).wer < 15
    first = data.utterances[0]
    heard = shell(f"spkadapt listen pitched < {first.audio}").out.split()
    assert sum(word != said for word, said in zip(heard, first.words, strict=True)) <= 3
    assert "cannot give" in refusal("export-kaldi pitched out")
