"""The stage between power spectrum and mel bank: the choice of method, tracker and floor."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend import enhance, pheq, trackers
from spkadapt.io.store import stored

EQUALISERS = ("pheq", "heq")
ENHANCERS = ("ss", "mmse", "logmmse")
TRACKERS = ("rangachari", "imcra", "oracle", "none")


@stored("noise-options")
@dataclass(frozen=True)
class NoiseOptions(Options):
    """Noise processing of power spectra."""

    denoise: str = option("none", "Noise processing before the mel bank.", ("none", *EQUALISERS, *ENHANCERS))
    tracker: str = option(
        "rangachari", "Noise tracker; 'oracle' uses the true noise, 'none' assumes it steady.", TRACKERS
    )
    masking_db: float = option(
        15.0, "pHEQ: how far the target's noise mean is below speech.", low=0, high=100
    )
    relative_floor_db: float = option(15.0, "Enhancers: the most that a bin is attenuated.", low=0, high=200)
    absolute_floor: float = option(
        0.0, "Enhancers: a floor on power, used instead of the relative one; 0 is off.", low=0, high=1e20
    )
    deltas_from: str = option(
        "processed",
        "'original' appends the unprocessed statics, from which deltas are then taken.",
        ("processed", "original"),
    )

    @property
    def keeps_original(self) -> bool:
        return self.denoise != "none" and self.deltas_from == "original"


def track_noise(power: F32, tracker: str, rate: int, true_noise: F32 | None = None) -> F32:
    """The noise's power in each frame and bin. Clean speech has no true noise, so the oracle then tracks."""
    if tracker == "oracle" and true_noise is not None:
        require(true_noise.shape == power.shape, "the true noise and the speech differ in length")
        return true_noise
    if tracker == "none":
        return np.broadcast_to(trackers.opening_noise(power).astype(np.float32), power.shape)
    return trackers.track_imcra(power) if tracker == "imcra" else trackers.track_rangachari(power, rate)


def denoise(
    power: F32,
    options: NoiseOptions,
    rate: int,
    target: pheq.Target | None = None,
    true_noise: F32 | None = None,
) -> F32:
    """Process one utterance's power spectra (frames x bins)."""
    if options.denoise == "none":
        return power
    if options.denoise in ENHANCERS:
        return _enhance(power, options, track_noise(power, options.tracker, rate, true_noise))
    require(target, f"{options.denoise} needs --pheq-target, which pheq-train makes from clean speech")
    assert target is not None
    bins = len(target.speech_weight)
    require(power.shape[1] == bins, f"the spectra have {power.shape[1]} bins, but the pHEQ target has {bins}")
    levels = pheq.log_power(power)
    if options.denoise == "heq":
        return np.exp(pheq.equalise_histogram(levels, target))
    noise_levels = None
    if options.tracker != "none":
        noise = track_noise(power, options.tracker, rate, true_noise)
        noise_levels = pheq.mean_log_power(noise)
    observed = pheq.fit_observation(levels, target.deviations, noise_levels)
    return np.exp(np.minimum(target.masked(options.masking_db).apply(levels, observed, noise_levels), 70))


def _enhance(power: F32, options: NoiseOptions, noise: F32) -> F32:
    floor = np.float32(options.absolute_floor)
    power = np.maximum(power, floor)  # Thesis 4.44.
    if options.denoise == "ss":
        clean = enhance.subtract_noise(power, noise)
    else:
        clean = enhance.estimate_amplitude(power, noise, logarithmic=options.denoise == "logmmse")
    return np.maximum(clean, floor or power * np.float32(10 ** (-options.relative_floor_db / 10)))


def enhance_audio(samples: F32, rate: int, options: NoiseOptions) -> F32:
    """Enhance a signal, keeping its phase and its length."""
    from scipy.signal import ShortTimeFFT, get_window

    require(
        options.denoise in ENHANCERS,
        f"only {', '.join(ENHANCERS)} can write audio; choose one with --denoise",
    )
    require(options.tracker != "oracle", "the oracle tracker works on spectra and features only")
    transform = ShortTimeFFT(get_window("hann", round(0.032 * rate)), round(0.010 * rate), rate)
    padded = np.pad(samples, (0, max(transform.m_num - len(samples), 0)))
    spectrum = transform.stft(padded).T
    power = np.ascontiguousarray(np.abs(spectrum) ** 2, np.float32)
    gain = np.sqrt(np.minimum(denoise(power, options, rate) / (power + trackers.FLOOR), 1))
    return transform.istft((spectrum * gain).T, k1=len(padded))[: len(samples)].astype(np.float32)
