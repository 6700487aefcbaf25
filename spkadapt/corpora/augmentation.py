"""Data augmentation: copies of a data directory in many conditions, with recordings that hold no speech."""

import zlib
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import PerThread
from spkadapt.core.tally import Tally
from spkadapt.corpora import distortions
from spkadapt.corpora.noisy import Noise
from spkadapt.corpora.output import RATE, CorpusOutput
from spkadapt.frontend.gain import at_target_level
from spkadapt.frontend.mixing import active_speech_level
from spkadapt.io.audio.recording import FULL_SCALE, resample
from spkadapt.io.data.datadir import AudioReader, DataDir, Utterance, write_data_dir
from spkadapt.io.files.text import write_map

_VOICES = 200  # Utterances that babble is made of.
_NON_SPEECH_SECONDS = 0.5, 5.0


@dataclass(frozen=True)
class AugmentOptions(Options):
    """How many copies there are, and the chance of each distortion in a copy."""

    copies: int = option(1, "Copies of each utterance.", low=1, high=999)
    room: float = option(0.25, "Chance of a simulated room.", low=0, high=1)
    noise: float = option(0.5, "Chance of noise.", low=0, high=1)
    snr: tuple[float, ...] = option((2.0, 22.0), "The range LOW,HIGH of its SNR in dB.")
    microphone: float = option(0.4, "Chance of an uneven frequency response.", low=0, high=1)
    telephone: float = option(0.2, "Chance of a telephone line.", low=0, high=1)
    codec: float = option(0.1, "Chance of a codec at a low bit rate, off the telephone.", low=0, high=1)
    non_speech: float = option(0.03, "Chance that a recording of noise alone is added.", low=0, high=1)
    seed: int = option(0, "Seed of all choices.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        is_range = len(self.snr) == 2 and -100 <= self.snr[0] <= self.snr[1] <= 200
        require(is_range, "--snr takes a rising range from -100 to 200 dB, as in --snr=5,15")


class _Distorter:
    """Draws each recording's conditions from its key."""

    def __init__(self, data: DataDir, noises: list[Noise], options: AugmentOptions) -> None:
        self._options, self._readers = options, PerThread(AudioReader)
        self._noises, self._voices = [noise.at_rate(RATE) for noise in noises], list[F32]()
        for utterance in data.utterances[:: len(data.utterances) // _VOICES + 1]:
            try:
                self._voices.append(self.read(utterance))
            except UtteranceError:
                continue  # It is named when its own turn comes.

    def read(self, utterance: Utterance) -> F32:
        audio = self._readers.get().read(utterance)
        if len(audio.samples) < 0.05 * audio.rate or not audio.samples.any():
            raise UtteranceError("the audio is next to empty, or digital silence")
        return resample(audio.channel(audio.loudest_channel()), audio.rate, RATE)

    def generator(self, key: str) -> np.random.Generator:
        return np.random.default_rng([self._options.seed, zlib.crc32(key.encode(errors="surrogateescape"))])

    def speech(self, samples: F32, rng: np.random.Generator) -> tuple[F32, list[str]]:
        """A distorted copy, and the names of its conditions."""
        options, names = self._options, []
        if rng.random() < options.room:
            samples, names = distortions.in_room(samples, RATE, rng), ["room"]
        if rng.random() < options.noise:
            noise = distortions.background(len(samples), RATE, rng, self._noises, self._voices)
            envelope = np.sqrt(np.square(samples[: len(samples) // 8 * 8]).reshape(-1, 8).mean(axis=1))
            level = active_speech_level(envelope, RATE // 8)  # The samples would take eight times as long.
            gain = 10 ** ((level - rng.uniform(options.snr[0], options.snr[1])) / 20)
            samples, names = samples + np.float32(gain) * noise, [*names, "noise"]
        return self._channel(samples, names, rng)

    def non_speech(self, rng: np.random.Generator) -> tuple[F32, list[str]]:
        size = round(rng.uniform(*_NON_SPEECH_SECONDS) * RATE)
        noise = at_target_level(distortions.background(size, RATE, rng, self._noises, []), RATE)
        return self._channel(noise, ["non-speech"], rng)

    def _channel(self, samples: F32, names: list[str], rng: np.random.Generator) -> tuple[F32, list[str]]:
        options = self._options
        if rng.random() < options.microphone:
            samples, names = distortions.through_microphone(samples, RATE, rng), [*names, "microphone"]
        if rng.random() < options.telephone:
            samples, names = distortions.on_telephone(samples, RATE, rng), [*names, "telephone"]
        elif rng.random() < options.codec:
            samples, names = distortions.through_codec(samples, RATE, rng), [*names, "codec"]
        return samples * np.float32(min(1, (FULL_SCALE - 1) / max(np.abs(samples).max(), 1))), names


def augment(
    data: DataDir,
    noises: list[Noise],
    options: AugmentOptions,
    output: CorpusOutput,
    tally: Tally,
    threads: int,
) -> DataDir:
    """Write the copies at 16 kHz, and their data directory, into `output`. They keep their speakers."""
    distorter = _Distorter(data, noises, options)

    def copy(_: str, source: Utterance) -> list[tuple[Utterance, list[str]]]:
        speech, copies = distorter.read(source), []
        is_file = not source.is_segment and source.audio != "-"
        clean = source.audio if is_file else output.write("clean", source.key, speech, RATE)
        for number in range(1, options.copies + 1):
            rng = distorter.generator(key := f"{source.key}-copy{number}")
            samples, names = distorter.speech(speech, rng)
            path = output.write("wav", key, samples, RATE) if names else clean
            copies.append((Utterance(key, source.speaker, path, source.words, clean_audio=clean), names))
            if rng.random() < options.non_speech:
                samples, names = distorter.non_speech(rng)
                path = output.write("wav", key := f"{key}-non-speech", samples, RATE)
                copies.append((Utterance(key, source.speaker, path, [], clean_audio=path), names))
        return copies

    sources = ((utterance.key, utterance) for utterance in data.utterances)
    made = [one for _, copies in tally.run(copy, sources, threads) for one in copies]
    made.sort(key=lambda one: one[0].key)
    augmented = DataDir([utterance for utterance, _ in made], data.facts)
    write_data_dir(output.folder, augmented)
    write_map(output.folder / "utt2condition", {u.key: "+".join(names) or "clean" for u, names in made})
    return augmented
