"""Stereo data (parallel clean speech and noise) for a corpus that ships noisy and clean recordings apart."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.data.datadir import DataDir, Utterance, write_data_dir
from spkadapt.io.files.streams import file_name

_SAME_GAIN = 0.05  # Noise disturbs the estimate of a gain by about this much at 5 dB.
_LEAST_EXPLAINED = 0.25  # Below this share of the energy, the two are not the same microphone.


def pair_with_clean(
    noisy: DataDir, clean: DataDir, key_length: int, folder: Path, final: Path, tally: Tally, threads: int = 1
) -> DataDir:
    """Write `noisy` into `folder` with clean.scp and noise.scp, whose new files will lie under `final`.

    Utterances pair by the first `key_length` characters of their keys, or by whole keys if that is 0.
    The noise is what is left when the clean speech, at its least-squares gain, is subtracted.
    """
    whole = not any(utterance.is_segment for utterance in noisy.utterances + clean.utterances)
    require(whole, "only whole recordings can be paired; extract-segments cuts them first")
    partners = {utterance.key[: key_length or None]: utterance for utterance in clean.utterances}
    require(
        len(partners) == len(clean.utterances), f"clean keys agree in their first {key_length} characters"
    )

    def write(kind: str, key: str, samples: F32, rate: int) -> str:
        (folder / kind).mkdir(exist_ok=True)
        write_audio(folder / kind / f"{file_name(key)}.wav", samples, rate, floating=True)
        return str(final / kind / f"{file_name(key)}.wav")

    def pair(key: str, utterance: Utterance) -> Utterance:
        if (partner := partners.get(key[: key_length or None])) is None:
            raise UtteranceError("the clean data has no utterance with its key")
        paired = replace(utterance, clean_audio=partner.audio, noise_audio=None)
        if partner.audio == utterance.audio:
            return paired
        mixed, plain = read_audio(utterance.audio), read_audio(partner.audio)
        y, x = (audio.channel(audio.loudest_channel()).astype(np.float64) for audio in (mixed, plain))
        if (len(y), mixed.rate) != (len(x), plain.rate):
            raise UtteranceError(
                f"it has {len(y)} samples at {mixed.rate} Hz, but {partner.key} {len(x)} at {plain.rate} Hz"
            )
        gain = float(y @ x) / max(float(x @ x), 1e-30)
        if gain * (y @ x) <= _LEAST_EXPLAINED * (y @ y):
            return paired
        if abs(gain - 1) > _SAME_GAIN:
            x *= gain
            paired = replace(paired, clean_audio=write("clean", key, x.astype(np.float32), mixed.rate))
        noise = (y - x).astype(np.float32)
        return replace(paired, noise_audio=write("noise", key, noise, mixed.rate)) if noise.any() else paired

    pairs = tally.run(pair, ((utterance.key, utterance) for utterance in noisy.utterances), threads)
    data = DataDir([utterance for _, utterance in pairs], noisy.facts)
    write_data_dir(folder, data)
    return data
