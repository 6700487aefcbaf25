"""Stereo data (parallel clean speech and noise) for a corpus that ships noisy and clean recordings apart."""

from dataclasses import replace

import numpy as np

from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.corpora.output import CorpusOutput
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import DataDir, Utterance, write_data_dir

_SAME_GAIN = 0.05  # Noise disturbs the estimate of a gain by about this much at 5 dB.
_LEAST_EXPLAINED = 0.25  # Below this share of the energy, the two are not the same microphone.


def pair_with_clean(
    noisy: DataDir, clean: DataDir, key_length: int, output: CorpusOutput, tally: Tally, threads: int = 1
) -> DataDir:
    """Write `noisy` into `output` with clean.scp and noise.scp.

    Utterances pair by the first `key_length` characters of their keys, or by whole keys if that is 0.
    The noise is what is left when the clean speech, at its least-squares gain, is subtracted.
    """
    whole = not any(utterance.is_segment for utterance in noisy.utterances + clean.utterances)
    require(whole, "only whole recordings can be paired; extract-segments cuts them first")
    partners = {utterance.key[: key_length or None]: utterance for utterance in clean.utterances}
    distinct = len(partners) == len(clean.utterances)
    require(distinct, f"clean keys agree in their first {key_length} characters")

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
            paired = replace(paired, clean_audio=output.write("clean", key, x, mixed.rate, floating=True))
        noise = (y - x).astype(np.float32)
        if not noise.any():
            return paired
        return replace(paired, noise_audio=output.write("noise", key, noise, mixed.rate, floating=True))

    pairs = tally.run(pair, ((utterance.key, utterance) for utterance in noisy.utterances), threads)
    data = DataDir([utterance for _, utterance in pairs], noisy.facts)
    write_data_dir(output.folder, data)
    return data
