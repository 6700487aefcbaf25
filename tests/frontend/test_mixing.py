import numpy as np
import pytest

from spkadapt.core.errors import UtteranceError
from spkadapt.frontend.mixing import active_speech_level, filter_p341, mix
from spkadapt.io.audio.recording import read_audio

RATE = 8000


def level(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=np.float64)))


def literal_p56(samples, rate):
    """Method B as the recommendation words it, sample by sample."""
    thresholds, decay, hangover = 2.0 ** np.arange(16), np.exp(-1 / (0.03 * rate)), round(0.2 * rate)
    active, held, p, q = np.zeros(16), np.full(16, hangover), 0.0, 0.0
    for sample in np.abs(samples).tolist():
        p = decay * p + (1 - decay) * sample
        q = decay * q + (1 - decay) * p
        held = np.where(q >= thresholds, 0, held + 1)
        active += held <= hangover
    levels = 10 * np.log10(np.square(samples, dtype=np.float64).sum() / active[active > 0])
    margins = levels - 20 * np.log10(thresholds[active > 0])
    j = np.argmax(margins <= 15.9)
    return levels[j] + (15.9 - margins[j]) / (margins[j - 1] - margins[j]) * (levels[j - 1] - levels[j])


def bursts(rng, seconds=2.0):
    time = np.arange(round(seconds * RATE)) / RATE
    return (rng.normal(0, 2000, len(time)) * np.maximum(np.sin(5 * time), 0) ** 3).astype(np.float32)


def test_the_level_is_that_of_the_recommendation(rng):
    speech = bursts(rng)
    assert active_speech_level(speech, RATE) == pytest.approx(literal_p56(speech, RATE), abs=0.01)


def test_the_level_of_real_speech_is_that_of_the_recommendation(shared):
    audio = read_audio(min((shared / "corpora/an4/wav/an4_clstk/fash").iterdir()))
    speech = audio.channel(0)
    assert active_speech_level(speech, audio.rate) == pytest.approx(literal_p56(speech, audio.rate), abs=0.01)


def test_pauses_do_not_lower_the_level(rng):
    tone = 1000 * np.sin(np.arange(20 * RATE))
    assert active_speech_level(np.pad(tone, 20 * RATE), RATE) == pytest.approx(level(tone), abs=0.1)


@pytest.mark.parametrize("snr", [-5, 7.5, 30])
@pytest.mark.parametrize("p341", [False, True])
@pytest.mark.parametrize("noise_length", [3000, 50000])
def test_the_snr_is_achieved(rng, snr, p341, noise_length):
    noise = np.cumsum(rng.standard_normal(noise_length)).astype(np.float32)
    mixture = mix(bursts(rng), noise, RATE, snr, rng, p341)
    assert active_speech_level(mixture.clean, RATE) - level(mixture.noise) == pytest.approx(snr, abs=0.01)
    if not p341:
        stretch = np.resize(np.roll(noise, -mixture.offset), len(mixture.noise))
        assert np.corrcoef(stretch, mixture.noise)[0, 1] > 0.99999


@pytest.mark.parametrize(
    ("hertz", "low", "high"), [(5, -200, -20), (200, -0.1, 0.1), (6500, -0.1, 0.1), (7600, -200, -40)]
)
def test_the_band_filter(hertz, low, high):
    tone = np.sin(2 * np.pi * hertz / 16000 * np.arange(16000))
    filtered = filter_p341(tone, 16000)
    assert low < level(filtered[1000:-1000]) - level(tone) < high
    if high > 0:
        np.testing.assert_allclose(filtered[1000:-1000], tone[1000:-1000], atol=0.02)


def test_silence_is_refused(rng):
    silence = np.zeros(4000, np.float32)
    with pytest.raises(UtteranceError, match="no speech level"):
        mix(silence, bursts(rng), RATE, 10, rng)
    with pytest.raises(UtteranceError, match="noise drawn for it is digital silence"):
        mix(bursts(rng), silence, RATE, 10, rng)
    with pytest.raises(UtteranceError, match="empty"):
        mix(silence[:0], bursts(rng), RATE, 10, rng)
