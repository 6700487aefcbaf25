"""MFCCs and filterbanks, beside Kaldi's files and beside kaldi-native-fbank."""

import kaldi_native_fbank as peer
import numpy as np
import pytest
from scipy.signal import lfilter

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.frontend.mel import mel_features, mel_features_of_block
from spkadapt.frontend.options import WINDOWS, FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.spectrum import conform, framed, power_spectra, windowed_power
from spkadapt.io.audio.recording import Audio, read_audio
from spkadapt.io.data.datadir import read_recordings
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import read_table

PEER_NAMES = {
    "sample_frequency": "samp_freq",
    "frame_length": "frame_length_ms",
    "frame_shift": "frame_shift_ms",
    "preemphasis_coefficient": "preemph_coeff",
    "num_mel_bins": "num_bins",
}


def features(samples, frames, bands, warp=1.0, key=""):
    return mel_features([power_spectra(samples, frames, key)], frames, bands, warp)[0]


def peer_features(samples, kind, settings):
    options = peer.MfccOptions() if kind is MfccOptions else peer.FbankOptions()
    for name, value in settings.items():
        name = PEER_NAMES.get(name, name)
        (group,) = [
            group for group in (options, options.frame_opts, options.mel_opts) if hasattr(group, name)
        ]
        setattr(group, name, value)
    computer = (peer.OnlineMfcc if kind is MfccOptions else peer.OnlineFbank)(options)
    computer.accept_waveform(options.frame_opts.samp_freq, samples.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(frame) for frame in range(computer.num_frames_ready)])


@pytest.fixture
def samples(rng):
    """Coloured noise that swells, with an offset."""
    noise = lfilter([1], [1, -0.8], rng.normal(size=23456))
    return (noise * np.geomspace(10, 3000, len(noise)) + 50).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "bands", "warp", "count"),
    [
        ("mfcc.ark", MfccOptions(use_energy=False), 1.0, 13),
        ("mfcc-warp0.9-first.ark", MfccOptions(use_energy=False), 0.9, 1),
        ("fbank-first.ark", FbankOptions(), 1.0, 1),
    ],
)
def test_features_are_kaldis(reference, name, bands, warp, count):
    recordings = read_recordings(reference / "speaker/wav.scp")
    table = dict(read_table(f"ark:{reference}/speaker/{name}", MATRIX))
    assert len(table) == count
    for key, expected in table.items():
        found = features(read_audio(recordings[key]).channel(None), FrameOptions(dither=0), bands, warp)
        np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "frames", "bands"),
    [
        *((MfccOptions, {"window_type": window}, {}) for window in WINDOWS),
        (MfccOptions, {"snip_edges": False}, {}),
        (MfccOptions, {"snip_edges": False, "frame_length": 20.1, "frame_shift": 30.1}, {}),
        (MfccOptions, {"raw_energy": False, "remove_dc_offset": False, "preemphasis_coefficient": 0}, {}),
        (MfccOptions, {"round_to_power_of_two": False}, {"cepstral_lifter": 0, "num_ceps": 20}),
        (MfccOptions, {"frame_length": 32}, {"num_mel_bins": 22, "htk_compat": True, "energy_floor": 1e7}),
        (MfccOptions, {}, {"htk_compat": True, "use_energy": False}),
        *((MfccOptions, {"sample_frequency": rate}, {}) for rate in (8000, 11025, 22050, 44100, 48000)),
        (FbankOptions, {}, {"num_mel_bins": 80, "low_freq": 64, "high_freq": -400}),
        (FbankOptions, {}, {"use_energy": True, "high_freq": 3800}),
        (FbankOptions, {}, {"use_energy": True, "htk_compat": True, "use_power": False}),
        (FbankOptions, {}, {"use_log_fbank": False}),
    ],
)
def test_other_options_match_the_peer(samples, kind, frames, bands):
    frames = {"dither": 0, **frames}
    found = features(samples, FrameOptions(**frames), kind(**bands))
    np.testing.assert_allclose(found, peer_features(samples, kind, frames | bands), atol=0.01, rtol=1e-4)


def test_dither_depends_on_key_and_seed_and_has_its_level():
    silence = np.zeros(300_000, np.float32)
    first, again, *others = (
        power_spectra(silence, FrameOptions(dither=2, seed=seed), key).log_energy
        for key, seed in (("a", 0), ("a", 0), ("b", 0), ("a", 1))
    )
    assert np.array_equal(first, again) and not any(np.array_equal(first, other) for other in others)
    assert np.exp(first).mean() == pytest.approx(4 * 400, rel=0.02)


def test_digital_silence_is_finite_and_a_tiny_file_is_a_bad_utterance():
    assert np.isfinite(features(np.zeros(400, np.float32), FrameOptions(dither=0), MfccOptions())).all()
    with pytest.raises(UtteranceError, match="too few"):
        power_spectra(np.zeros(399, np.float32), FrameOptions())


def test_power_mean_normalisation_removes_gain(samples):
    frames, bands = FrameOptions(dither=0), FbankOptions(power_mean=0.3)
    found = features(samples, frames, bands)
    np.testing.assert_allclose(np.exp(0.3 * found).mean(axis=0), 1, rtol=1e-4)
    np.testing.assert_allclose(features(5 * samples, frames, bands), found, atol=1e-3)


def test_audio_is_converted_only_on_request(samples, caplog):
    audio = Audio(np.column_stack([0 * samples, samples]), 32000)
    assert not conform(audio, FrameOptions(allow_downsample=True)).any() and "2 channels" in caplog.text
    with pytest.raises(UtteranceError, match=r"32000 Hz.*16000 Hz.*--allow-downsample"):
        conform(audio, FrameOptions(channel=1))
    asked = conform(audio, FrameOptions(channel=1, allow_downsample=True))
    assert len(asked) == len(samples) // 2
    assert np.corrcoef(conform(audio, FrameOptions(), unasked=True), asked)[0, 1] > 0.99  # Another filter.


@pytest.mark.parametrize(
    ("bands", "warp", "message"),
    [
        ({"high_freq": 9000}, 1, "does not fit"),
        ({"num_mel_bins": 300}, 1, "covers no FFT bin"),
        ({"vtln_low": 10}, 0.9, "--vtln-low"),
        ({}, 5, "warp factor"),
    ],
)
def test_impossible_banks(samples, bands, warp, message):
    with pytest.raises(InputError, match=message):
        features(samples, FrameOptions(), FbankOptions(**bands), warp)


def literal_spectra(samples, options):
    """Kaldi's steps, a frame at a time in double precision, with the Hamming window."""
    size, power, energy = options.window_size, [], []
    for start in range(0, len(samples) - size + 1, options.shift_size):
        raw = samples[start : start + size].astype(np.float64)
        raw -= raw.mean() * options.remove_dc_offset
        frame = (raw - options.preemphasis_coefficient * np.append(raw[0], raw[:-1])) * np.hamming(size)
        power.append(np.abs(np.fft.rfft(frame, options.fft_size)) ** 2)
        energy.append(np.square(raw if options.raw_energy else frame).sum())
    return np.array(power), np.log(energy)


@pytest.mark.parametrize("padded", [True, False])
@pytest.mark.parametrize("size", [2, 3, 5, 30, 200, 275, 400, 401, 512, 551, 998])
def test_the_kernel_equals_the_literal_steps_at_any_size(samples, size, padded):
    flags = {"round_to_power_of_two": padded, "raw_energy": size % 2 == 0, "remove_dc_offset": size > 300}
    options = FrameOptions(1000, size + 0.5, 97, dither=0, window_type="hamming", **flags)
    spectra, (power, log_energy) = power_spectra(samples, options), literal_spectra(samples, options)
    scale = power.max(axis=1, keepdims=True)
    np.testing.assert_allclose(np.sqrt(spectra.power / scale), np.sqrt(power / scale), atol=2e-5)
    np.testing.assert_allclose(spectra.log_energy, log_energy, atol=1e-4)


@pytest.mark.parametrize("bands", [MfccOptions(power_mean=0.3), MfccOptions(), FbankOptions(use_power=False)])
def test_a_block_has_the_features_of_each_signal_alone(samples, bands):
    frames, signals = FrameOptions(snip_edges=False), [samples, samples[:900], samples[5000:7600]]
    block = mel_features_of_block([framed(one, frames, "key") for one in signals], frames, bands, 0.9)
    assert list(map(len, block)) == [147, 6, 16]
    for result, one in zip(block, signals):
        np.testing.assert_allclose(result, features(one, frames, bands, 0.9, "key"), atol=1e-4)


@pytest.mark.parametrize(("size", "fft_size", "bins"), [(400, 400, 201), (96, 192, 40), (15, 15, 8)])
def test_a_plain_transform_is_numpys(samples, size, fft_size, bins):
    frames = np.lib.stride_tricks.sliding_window_view(samples, size)[::70] * np.hanning(size)
    expected = np.abs(np.fft.rfft(frames, fft_size))[:, :bins]
    result = np.sqrt(windowed_power(samples, np.hanning(size), 70, fft_size, bins))
    np.testing.assert_allclose(result, expected, atol=2e-6 * expected.max())
