"""Data augmentation with noise: noisy copies of a data directory, for multi-condition training and tests."""

import functools
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import PerThread
from spkadapt.core.tally import Tally
from spkadapt.corpora.output import CorpusOutput
from spkadapt.frontend.mixing import filter_p341, mix
from spkadapt.io.audio.recording import FULL_SCALE, read_audio, resample
from spkadapt.io.data.datadir import AudioReader, DataDir, Utterance, key_for, write_data_dir
from spkadapt.io.files.folders import audio_in_folder
from spkadapt.io.files.text import write_map

CLEAN = "clean"
_FAINTEST = 4.0  # Rounding to 16 bits would change the SNR of noise with a lower RMS.


@dataclass(frozen=True)
class MixOptions(Options):
    """How noise is added."""

    snr: tuple[float, ...] = option(
        (10.0,), "SNR in dB against the active speech level, or a range LOW,HIGH."
    )
    part: tuple[float, ...] = option(
        (0.0, 1.0), "The part FROM,TO of each noise recording to use; 0,0.5 is its first half."
    )
    copies: int = option(
        1, "Noisy copies of each utterance; each copy has speakers of its own.", low=1, high=999
    )
    include_clean: bool = option(False, "Keep the clean utterances too, as multi-noise training does.")
    noise_per: str = option(
        "speaker", "What keeps one noise throughout, when there are several.", ("speaker", "utterance")
    )
    p341: bool = option(False, "Filter speech and noise to the band of ITU-T P.341.")
    keep_parallel: bool = option(False, "Also write clean.scp and noise.scp, for oracle experiments.")
    seed: int = option(0, "Seed of the choice of noise, offset and SNR.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        snr, part = self.snr, self.part
        require(
            len(snr) in (1, 2) and -100 <= snr[0] <= snr[-1] <= 200,
            "--snr takes one value or a rising range, from -100 to 200 dB, as in --snr=5,15",
        )
        require(
            len(part) == 2 and 0 <= part[0] < part[1] <= 1,
            "--part takes two rising fractions from 0 to 1, as in --part=0.5,1",
        )


class Noise:
    """The chosen part of a noise recording. `start` is where that part begins, in seconds."""

    def __init__(self, path: Path, part: tuple[float, ...]) -> None:
        try:
            audio = read_audio(path)
        except UtteranceError as error:
            raise InputError(f"the noise is unusable: {error}") from None
        first, end = (round(fraction * len(audio.samples)) for fraction in part)
        samples = audio.channel(audio.loudest_channel())[first:end]
        require(samples.any(), f"the noise {path} is empty or digital silence in the part to be used")
        self.name, self.start = key_for(path.stem), first / audio.rate
        self.at_rate = functools.cache(functools.partial(resample, samples, audio.rate))


def read_noises(paths: list[Path], part: tuple[float, ...] = (0.0, 1.0)) -> list[Noise]:
    """Audio files, and the audio files directly in folders."""
    files = []
    for path in paths:
        inside = audio_in_folder(path, recursive=False) if path.is_dir() else [path]
        require(inside, f"{path} holds no noise recordings, such as .wav or .flac files")
        files += inside
    noises = [Noise(file, part) for file in files]
    names = [CLEAN, *(noise.name for noise in noises)]
    for name in names:
        require(names.count(name) == 1, f"the name '{name}' is taken twice; rename that noise recording")
    return noises


@dataclass(frozen=True)
class _Copy:
    utterance: Utterance
    noise: str = CLEAN
    snr: float | None = None
    offset: float | None = None


def add_noise(
    data: DataDir, noises: list[Noise], options: MixOptions, output: CorpusOutput, tally: Tally, threads: int
) -> DataDir:
    """Write the noisy audio, and its data directory, into `output`."""
    readers, renaming = PerThread(AudioReader), options.copies > 1 or options.include_clean
    # Speakers take the noises in turn, so each noise gets an even share and a speaker's copies differ.
    speakers = np.random.default_rng(options.seed).permutation(list(data.by_speaker())).tolist()
    turns = {speaker: place * options.copies for place, speaker in enumerate(speakers)}

    def copy(_: str, source: Utterance) -> list[_Copy]:
        audio = readers.get().read(source)
        speech, rate = audio.channel(audio.loudest_channel()), audio.rate
        is_mono = audio.samples.shape[1] == 1
        reusable = is_mono and not (source.is_segment or options.p341 or source.audio == "-")
        copies = []
        for number in range(options.copies):
            prefix = f"noisy{number + 1}-" if renaming else ""
            key, seeds = prefix + source.key, [options.seed, number, _seed_of(source.key)]
            drawn = int(np.random.default_rng(seeds).integers(len(noises)))
            turn = drawn if options.noise_per == "utterance" else turns[source.speaker] + number
            noise = noises[turn % len(noises)]
            rng = np.random.default_rng([*seeds, _seed_of(noise.name)])
            snr = round(float(rng.uniform(options.snr[0], options.snr[-1])), 2)
            mixture = mix(speech, noise.at_rate(rate), rate, snr, rng, options.p341)
            parts = mixture.clean + mixture.noise, mixture.clean, mixture.noise
            peak = max(np.abs(part).max() for part in parts)
            gain = np.float32(min(1, (FULL_SCALE - 1) / peak))
            clean, added = gain * mixture.clean, gain * mixture.noise
            faint = bool(added.std() < _FAINTEST)
            mixed = output.write("wav", key, clean + added, rate, faint)
            made = Utterance(key, prefix + source.speaker, mixed, source.words)
            if options.keep_parallel:
                is_unchanged = reusable and gain == 1
                parallel = source.audio if is_unchanged else output.write("clean", key, clean, rate, faint)
                noise_audio = output.write("noise", key, added, rate, faint)
                made = replace(made, clean_audio=parallel, noise_audio=noise_audio)
            copies.append(_Copy(made, noise.name, snr, round(noise.start + mixture.offset / rate, 6)))
        if options.include_clean:
            key, plain = f"{CLEAN}-{source.key}", filter_p341(speech, rate) if options.p341 else speech
            path = source.audio if reusable else output.write("wav", key, plain, rate)
            kept = Utterance(key, f"{CLEAN}-{source.speaker}", path, source.words)
            copies.append(_Copy(replace(kept, clean_audio=path if options.keep_parallel else None)))
        return copies

    made: list[_Copy] = []
    origins: dict[str, str] = {}
    sources = {utterance.key: utterance for utterance in data.utterances}
    for key, copies in tally.run(copy, sources.items(), threads):
        made += copies
        origins |= {one.utterance.speaker: sources[key].speaker for one in copies}
    facts = {
        name: {speaker: values[origin] for speaker, origin in origins.items() if origin in values}
        for name, values in data.facts.items()
    }
    noisy = DataDir(sorted((one.utterance for one in made), key=lambda utterance: utterance.key), facts)
    write_data_dir(output.folder, noisy)
    for field in ("noise", "snr", "offset"):
        values = {one.utterance.key: getattr(one, field) for one in made}
        known = {key: value for key, value in values.items() if value is not None}
        write_map(output.folder / f"utt2{field}", known)
    return noisy


def _seed_of(name: str) -> int:
    return zlib.crc32(name.encode(errors="surrogateescape"))
