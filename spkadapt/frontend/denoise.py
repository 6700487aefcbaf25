"""Noise suppression of power spectra: pHEQ, HEQ, spectral subtraction and MMSE speech enhancement."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend import enhance, pheq, trackers
from spkadapt.io.store.container import load, stored

EQUALISERS = ("pheq", "heq")
ENHANCERS = ("ss", "mmse", "logmmse")
TRACKERS = ("imcra", "rangachari", "oracle", "none")


@stored("noise-options")
@dataclass(frozen=True)
class NoiseOptions(Options):
    """Noise processing of power spectra."""

    denoise: str = option("none", "Noise processing before the mel bank.", ("none", *EQUALISERS, *ENHANCERS))
    tracker: str = option(
        "imcra", "Noise tracker; 'oracle' uses the true noise, 'none' assumes it steady.", TRACKERS
    )
    tracker_headroom_db: float = option(
        0.0,
        "Most that tracked noise may rise above its usual level, so speech cannot leak in; 0 is off.",
        low=0,
        high=200,
    )
    masking_db: float = option(
        15.0, "pHEQ: how far the target's noise mean is below speech.", low=0, high=100
    )
    speech_weight: float = option(
        0.2,
        "pHEQ: the target's weight of speech; less masks more, and 0 keeps the estimate.",
        low=0,
        high=0.99,
    )
    noise_width_db: float = option(
        0.0, "pHEQ: standard deviation of noise; 0 keeps the estimate.", low=0, high=40
    )
    speech_width_db: float = option(
        14.0, "pHEQ: standard deviation of speech; 0 keeps the estimate.", low=0, high=40
    )
    mean_sharing: float = option(
        0.7, "pHEQ: how much of a bin's speech mean comes from the utterance's overall level.", low=0, high=1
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
    masking_noise_db: float = option(
        0.0, "pHEQ: first add noise, wherever the noise is further below speech; 0 is off.", low=0, high=100
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("speech_weight", 0.01), ("noise_width_db", 1), ("speech_width_db", 1)):
            value, flag = getattr(self, name), "--" + name.replace("_", "-")
            require(not 0 < value < least, f"{flag} must be 0 or at least {least}, not {value}")

    @property
    def needs_true_noise(self) -> bool:
        """Whether the noise itself is used, where it is known."""
        return self.denoise != "none" and self.tracker == "oracle"

    @property
    def keeps_original(self) -> bool:
        """Whether the unprocessed statics are kept beside the processed ones."""
        return self.denoise != "none" and self.deltas_from == "original"


def read_target(noise: NoiseOptions, location: str | None) -> pheq.Target | None:
    """The clean-speech target named by --pheq-target, which the equalisers need and nothing else takes."""
    paired = (noise.denoise in EQUALISERS) == bool(location)
    require(paired, "--denoise=pheq or heq goes with --pheq-target, which pheq-train makes from clean speech")
    return load(location, pheq.Target) if location else None


def track_noise(
    power: F32, tracker: str, rate: int, true_noise: F32 | None = None, headroom_db: float = 0
) -> F32:
    """The noise's power (frames x bins). Without a true noise, as in clean speech, the oracle is IMCRA."""
    if tracker == "oracle" and true_noise is not None:
        if true_noise.shape != power.shape:
            raise UtteranceError(
                f"its spectra are {power.shape}, but those of its true noise are {true_noise.shape}"
            )
        return true_noise
    if tracker == "none":
        return np.broadcast_to(trackers.opening_noise(power).astype(np.float32), power.shape)
    noise = trackers.track_rangachari(power, rate) if tracker == "rangachari" else trackers.track_imcra(power)
    return trackers.limit_rise(noise, headroom_db) if headroom_db else noise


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
    power = np.ascontiguousarray(power)  # The trackers go frame by frame.
    if options.denoise in ENHANCERS:
        noise = track_noise(power, options.tracker, rate, true_noise, options.tracker_headroom_db)
        return _enhance(power, options, noise)
    if target is None:
        raise InputError(f"{options.denoise} needs --pheq-target, which pheq-train makes from clean speech")
    bins = len(target.speech_weight)
    require(power.shape[1] == bins, f"the spectra have {power.shape[1]} bins, but the pHEQ target has {bins}")
    if options.denoise == "heq":
        return np.exp(pheq.equalise_histogram(pheq.log_power(power), target))
    if options.masking_noise_db:
        masked = pheq.add_masking_noise(power, target, options.masking_noise_db, rate)
        if true_noise is not None and true_noise.shape == power.shape:
            true_noise = true_noise + (masked - power)
        power = masked
    levels, noise_levels = pheq.log_power(power), None
    if options.tracker != "none":
        noise = track_noise(power, options.tracker, rate, true_noise, options.tracker_headroom_db)
        # The true noise is each frame's own power, and not a mean.
        noise_levels = pheq.log_power(noise) if noise is true_noise else pheq.mean_log_power(noise)
    widths = options.noise_width_db, options.speech_width_db
    mapping = target.masked(options.masking_db, options.speech_weight, *widths)
    observed = pheq.fit_observation(levels, mapping.target.deviations, noise_levels)
    observed = pheq.share_speech_means(observed, mapping.target, options.mean_sharing, rate)
    return np.exp(np.clip(mapping.apply(levels, observed, noise_levels), -70, 70))


def _enhance(power: F32, options: NoiseOptions, noise: F32) -> F32:
    floor = np.float32(options.absolute_floor)
    power = np.maximum(power, floor)  # Thesis 4.44.
    if options.denoise == "ss":
        clean = power - noise  # Thesis 2.15 with alpha = 2, beta = 1.
    else:
        clean = enhance.estimate_amplitude(power, noise, logarithmic=options.denoise == "logmmse")
    return np.maximum(clean, floor or power * np.float32(10 ** (-options.relative_floor_db / 10)))


def check_enhancer(options: NoiseOptions) -> None:
    """Require a method and a tracker that can give audio."""
    methods = ", ".join(ENHANCERS)
    require(options.denoise in ENHANCERS, f"only {methods} can write audio; choose one with --denoise")
    require(options.tracker != "oracle", "the oracle tracker works on spectra and features only")


def enhance_audio(samples: F32, rate: int, options: NoiseOptions) -> F32:
    """Enhance one channel (samples), keeping its phase and its length."""
    from scipy.signal import ShortTimeFFT, get_window

    check_enhancer(options)
    transform = ShortTimeFFT(get_window("hann", round(0.032 * rate)), round(0.010 * rate), rate)
    padded = np.pad(samples, (0, max(transform.m_num - len(samples), 0)))
    spectrum = transform.stft(padded).T
    power = np.ascontiguousarray(np.abs(spectrum) ** 2, np.float32)
    gain = np.sqrt(np.minimum(denoise(power, options, rate) / (power + trackers.FLOOR), 1))
    return transform.istft((spectrum * gain).T, k1=len(padded))[: len(samples)].astype(np.float32)
