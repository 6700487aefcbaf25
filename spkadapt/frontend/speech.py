"""One speaker's utterances, and their features at any warp."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import InputError, SpkadaptError, UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd, Views
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.io.files.streams import is_command, split_offset
from spkadapt.io.store.container import fingerprint, load, save

CACHE = "SPKADAPT_FEATURE_CACHE"
_CACHE_VERSION = 2  # Of how statics are computed.
_MOST_KEPT_FRAMES = 400_000  # Spectra take 1 kB a frame.


class Speech:
    """Computes features on demand. Utterances whose audio is unusable are named and left out.

    If the environment names a cache directory, static features are kept there, under a digest of
    the settings and of the audio files' names, sizes and times.
    """

    def __init__(self, front_end: FrontEnd, utterances: list[Utterance], tally: Tally) -> None:
        self.front_end = front_end
        self.utterances = {utterance.key: utterance for utterance in utterances}
        self.edges: dict[str, float] = {}  # In Hz, of the utterances that are known to have a narrow band.
        self._tally = tally
        self._spectra: dict[str, Views] = {}
        self._statics: dict[float, dict[str, F32]] = {}

    def spectra(self, key: str) -> Views:
        """One utterance's power spectra, after noise processing."""
        return self._spectra.get(key) or self._analyse(key, AudioReader())

    def parallel(self, key: str, source: str) -> Views:
        """The same of a recording that runs beside the utterance, such as its clean speech."""
        return self.front_end.spectra(AudioReader().read(self.utterances[key], source), key, convert=True)

    def _analyse(self, key: str, reader: AudioReader) -> Views:
        utterance = self.utterances[key]
        oracle = utterance.noise_audio and self.front_end.needs_true_noise
        noise, audio = (
            reader.read(utterance, utterance.noise_audio) if oracle else None,
            reader.read(utterance),
        )
        if not (utterance.clean_audio or utterance.noise_audio):  # They would no longer run beside it.
            audio = audio.without_digital_silence()
        return self.front_end.spectra(audio, key, noise, convert=True)

    def _weights(self, keys: list[str]) -> Array | None:
        """What each frame of these utterances counts for in their power mean; None if all count alike."""
        return None

    def _compute(self, warp: float) -> dict[str, F32]:
        reader, front_end = AudioReader(), self.front_end
        together = bool(front_end.bands.power_mean) and front_end.context.cmvn != "utterance"
        kept = sum(len(views[0].power) for views in self._spectra.values())
        statics = {}
        for key, utterance in list(self.utterances.items()):
            try:
                views = self._spectra.get(key) or self._analyse(key, reader)
            except UtteranceError as error:
                self._tally.skip(key, error)
                del self.utterances[key]
                continue
            if key not in self._spectra and (together or utterance.audio == "-" or kept < _MOST_KEPT_FRAMES):
                self._spectra[key] = views
                kept += len(views[0].power)
            if not together:
                statics[key] = front_end.statics([views], warp, self._weights([key]))[0]
        if together and (keys := list(self.utterances)):
            return dict(
                zip(keys, front_end.statics([self._spectra[k] for k in keys], warp, self._weights(keys)))
            )
        return statics

    def _cache_file(self, warp: float) -> Path | None:
        if not os.environ.get(CACHE):
            return None
        front_end = self.front_end
        sources: list[object] = [
            _CACHE_VERSION,
            front_end.statics_fingerprint,
            front_end.context.cmvn,
            round(warp, 4),
        ]
        for utterance in self.utterances.values():
            audio = utterance.audio  # A command's output depends on the files that it names.
            words = audio.split() if is_command(audio) else [split_offset(audio)[0]]
            files = [os.stat(word) for word in words if os.path.isfile(word)]
            if not files or utterance.signal:
                return None
            sources += [replace(utterance, words=None), [[file.st_size, file.st_mtime_ns] for file in files]]
        return Path(os.environ[CACHE]) / fingerprint(sources)

    def statics(self, warp: float = 1.0, keep: bool = True) -> dict[str, F32]:
        """Static features before CMVN. `keep=False` is for warps that are only being tried."""
        if warp in self._statics:
            return self._statics[warp]
        if not keep:
            return self._compute(warp)
        file, count = self._cache_file(warp), len(self.utterances)
        try:
            statics = load(file, dict) if file and file.exists() else None
        except InputError:
            statics = None
        if statics is None:
            statics = self._compute(warp)
            if file and len(statics) == count:
                with contextlib.suppress(OSError, SpkadaptError):  # A full cache only costs time.
                    file.parent.mkdir(parents=True, exist_ok=True)
                    save(file, statics)
        self._statics = {warp: statics}
        return statics

    def normalised(self, statics: Mapping[str, F32]) -> list[F32]:
        """These utterances' statics (frames x dim) after CMVN over them."""
        return self.front_end.normalise(list(statics.values()))

    def features(self, warp: float = 1.0, keep: bool = True) -> dict[str, F32]:
        """Each utterance's final features (frames x dim)."""
        statics = self.statics(warp, keep)
        normalised = self.normalised(statics)
        return {key: self.front_end.expand(one) for key, one in zip(statics, normalised)}

    def forget_spectra(self) -> None:
        """Free the spectra, which take twenty times the memory of the statics."""
        self._spectra = {}
