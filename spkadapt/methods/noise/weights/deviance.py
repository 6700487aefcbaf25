"""Deviance features: how far noise has moved each frame, z = y - x (thesis 4.43-4.49)."""

from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend.denoise import NoiseOptions, denoise, track_noise
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.spectrum import Spectra
from spkadapt.frontend.speech import Speech
from spkadapt.frontend.transforms import add_deltas, splice
from spkadapt.io.store.container import stored


@stored("deviance-options")
@dataclass(frozen=True)
class DevianceOptions(Options):
    """Where the clean speech x comes from."""

    deviance: str = option(
        "ss",
        "Clean speech by spectral subtraction or log-MMSE, or the true one from clean.scp.",
        ("ss", "logmmse", "oracle"),
    )
    tracker: str = option("imcra", "Tracker of the noise.", ("imcra", "rangachari", "none"))
    absolute_floor: float = option(
        1e5, "Floor on the power of both sides, just above the silence of clean speech.", low=1e-3, high=1e20
    )
    floor_oracle: bool = option(False, "Apply that floor to the true clean speech too.")
    deviance_deltas: int = option(1, "Derivatives of the deviance to append.", low=0, high=2)


def _statics(mel: MelSource, spectra: Spectra, power: F32) -> F32:
    """Features of `power`, which is `spectra` changed. Not normalised: clean speech must give zero."""
    change = np.log((power.sum(axis=1) + 1e-10) / (spectra.power.sum(axis=1) + 1e-10))
    bands = replace(mel.bands, power_mean=0.0)
    return mel_features([Spectra(power, spectra.log_energy + change)], mel.frames, bands, 1.0)[0]


def deviances(speech: Speech, key: str, options: DevianceOptions) -> F32:
    """One utterance's deviances (frames x dim)."""
    mel, floor = MelSource.of(speech.front_end.source, "a deviance"), np.float32(options.absolute_floor)
    noisy = clean = speech.analysis(key)[0]
    if options.deviance == "oracle":
        utterance = speech.utterances[key]
        require(
            utterance.clean_audio,
            f"oracle deviances need the clean speech, but '{key}' is in no clean.scp; "
            "add-noise --keep-parallel writes one",
        )
        clean = mel.process(speech.parallel(key, str(utterance.clean_audio)))[0]
        if (frames := len(noisy.power)) != len(clean.power):
            raise UtteranceError(f"it has {frames} frames, but its clean speech has {len(clean.power)}")
        floor *= options.floor_oracle
        power = np.maximum(clean.power, floor)
    else:
        enhancer = NoiseOptions(options.deviance, options.tracker, absolute_floor=options.absolute_floor)
        power = denoise(noisy.power, enhancer, mel.frames.rate)
    difference = _statics(mel, noisy, np.maximum(noisy.power, floor)) - _statics(mel, clean, power)
    return add_deltas(difference, options.deviance_deltas)


def network_inputs(speech: Speech, key: str, options: DevianceOptions, context: int) -> F32:
    """Each frame with its neighbours, and the tracked noise (eq. 4.57), all less the utterance's mean."""
    mel, noisy = MelSource.of(speech.front_end.source, "a deviance"), speech.analysis(key)[0]
    statics = _statics(mel, noisy, noisy.power)
    noise = _statics(mel, noisy, track_noise(noisy.power, options.tracker, mel.frames.rate))
    mean = statics.mean(axis=0)
    return np.hstack([splice(statics - mean, context, context), noise - mean])
