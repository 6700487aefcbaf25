"""Six noises: five recordings collected by the Blanket project, and babble from speechocean762."""

from pathlib import Path

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, require
from spkadapt.corpora import speechocean
from spkadapt.corpora.output import RATE, new_corpus
from spkadapt.io.audio.recording import read_audio, resample, write_audio

BLANKET_NAMES = {
    "street": "city",
    "restaurant": "coffee-shop",
    "train": "train",
    "rain": "rain",
    "wind": "wind",
}
SPEECH_FOLDER = "speechocean762"
_LONGEST = 60 * RATE
_TALKERS = 16
_ADULT = 18
_PEAK = 23000.0  # 3 dB below full scale.


def prepare(source: Path, out: Path, speech: Path | None = None) -> list[str]:
    """Write train/NAME.wav and test/NAME.wav, the two halves of each noise, and return the names.

    Unless `source` holds a babble file, that is made from the copy of speechocean762 at `speech`.
    """
    with new_corpus(out, source, *([speech] if speech else [])) as corpus:
        noises = {name: _read_noise(source, name, alias) for name, alias in BLANKET_NAMES.items()}
        ready = _find(source, "babble")
        noises["babble"] = _read_mono(ready) if ready else _babble(speech or source / SPEECH_FOLDER)
        for name, samples in noises.items():
            require(len(samples) >= RATE and samples.any(), f"the {name} noise is silent or under a second")
            # Lossy decoding and resampling can overshoot full scale.
            kept = samples[:_LONGEST] * min(1, 32767 / np.abs(samples).max())
            for part, half in (("train", kept[: len(kept) // 2]), ("test", kept[len(kept) // 2 :])):
                (corpus.folder / part).mkdir(exist_ok=True)
                write_audio(corpus.folder / part / f"{name}.wav", half, RATE)
    return sorted(noises)


def _find(source: Path, *names: str) -> Path | None:
    paths = (source / f"{name}.{kind}" for name in names for kind in ("flac", "wav", "ogg"))
    return next((path for path in paths if path.is_file()), None)


def _read_noise(source: Path, name: str, alias: str) -> F32:
    if path := _find(source, name, alias):
        return _read_mono(path)
    raise InputError(f"{source} has no {name}.flac or {alias}.ogg; download-corpus noise fetches the noises")


def _read_mono(path: Path) -> F32:
    audio = read_audio(path)
    return resample(audio.cut(0, _LONGEST / RATE).samples.mean(axis=1), audio.rate, RATE)


def _babble(speech: Path) -> F32:
    """The sum of adult training speakers, each equally loud and talking for the whole length."""
    require(
        (speech / "train").is_dir(),
        f"babble is made from speechocean762, which is not in {speech}; name its folder as a second source",
    )
    train = speechocean.read_set(speech, "train")
    adults = [talk for name, talk in train.by_speaker().items() if speechocean.age_of(train, name) >= _ADULT]
    require(adults, f"{speech} has no adult training speakers to make babble from")
    total = np.zeros(_LONGEST, np.float32)
    for utterances in adults[:: max(1, len(adults) // _TALKERS)][:_TALKERS]:
        talk = np.resize(np.concatenate([_read_mono(Path(u.audio)) for u in utterances]), _LONGEST)
        total += talk / max(talk.std(), 1)
    return total * np.float32(_PEAK / max(np.abs(total).max(), 1))
