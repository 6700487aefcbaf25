"""Commands for noise: mixing it into speech, noise tracking, speech enhancement, and reports."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spkadapt.cli.commands.scoring import EQUIVALENT, equivalents
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import as_power, usable
from spkadapt.cli.framework.recordings import SEGMENTS, copy_audio
from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import require
from spkadapt.core.parallel import PerThread
from spkadapt.corpora import augmentation, noisy, pairs
from spkadapt.corpora.output import CorpusOutput, protect
from spkadapt.frontend import denoise, pheq
from spkadapt.frontend.denoise import NoiseOptions
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.spectrum import conform, power_spectra
from spkadapt.io.audio.recording import Audio
from spkadapt.io.data.datadir import AudioReader, DataDir, Utterance, read_data_dir
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.text import write_lines
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_table
from spkadapt.io.store.container import save

STAGE = "noise"
_RATE = flag("sample-frequency", 16000.0, "Sample rate of the spectra's audio, in Hz.", low=1000, high=768000)
_LARGEST_POWER = 1e30


@command(
    "add-noise DATA NOISE... OUT", "--snr=5,20 --copies=3 --include-clean --keep-parallel data noises multi"
)
@settings("options", noisy.MixOptions)
def add_noise(job: Job, source: str, noises: Sequence[str], out: str, options: noisy.MixOptions) -> None:
    """Make a data directory of noisy speech.

    NOISE is a recording, or a folder of them. The SNR is against the active speech level of ITU-T P.56.
    OUT also gets utt2noise, utt2snr, and utt2offset, which is in seconds from the start of the recording.
    """
    data, recordings = read_data_dir(source), noisy.read_noises(list(map(Path, noises)), options.part)
    job.expect(len(data.utterances))
    output = _new_data(job, out, [source, *noises], data)
    mixed = noisy.add_noise(data, recordings, options, output, job.tally, job.threads)
    job.remark = f"wrote {len(mixed.utterances)} utterances of {len(mixed.by_speaker())} speakers"


@command("augment-data DATA NOISE... OUT", "--copies=2 --telephone=0.5 data noises augmented")
@settings("options", augmentation.AugmentOptions)
def augment_data(
    job: Job, source: str, noises: Sequence[str], out: str, options: augmentation.AugmentOptions
) -> None:
    """Make copies of speech in simulated rooms, in noise, on the telephone and through codecs, to train on.

    NOISE is a recording, or a folder of them; babble of DATA and synthetic noises are used too. Each copy
    draws its own conditions, which utt2condition names. clean.scp lets training align the clean speech.
    """
    data, recordings = read_data_dir(source), noisy.read_noises(list(map(Path, noises)))
    job.expect(len(data.utterances))
    output = _new_data(job, out, [source, *noises], data)
    copies = augmentation.augment(data, recordings, options, output, job.tally, job.threads)
    job.remark = f"wrote {len(copies.utterances)} utterances"


def _new_data(job: Job, out: str, inputs: list[str], *sets: DataDir) -> CorpusOutput:
    """A new data directory, which must not replace any of its inputs."""
    protect(map(Path, (*inputs, *{one.audio for data in sets for one in data.utterances})), Path(out))
    final = Path(os.path.realpath(out))
    return CorpusOutput(job.writing(new_directory(final, "noisy-data")), final)


@command("pair-noisy-data NOISY CLEAN OUT", "--key-length=8 data/test02 data/test01 paired")
@flag("key-length", 0, "Pair keys that start with this many equal characters; 0 pairs equal keys.", low=0)
def pair_noisy_data(job: Job, noisy_dir: str, clean_dir: str, out: str, key_length: int) -> None:
    """Give noisy speech the clean.scp and noise.scp that oracle experiments need.

    The noise is the noisy recording less the clean one. A recording from another microphone gets no noise.
    """
    mixed, clean = read_data_dir(noisy_dir), read_data_dir(clean_dir)
    job.expect(len(mixed.utterances))
    output = _new_data(job, out, [noisy_dir, clean_dir], mixed, clean)
    paired = pairs.pair_with_clean(mixed, clean, key_length, output, job.tally, job.threads)
    job.remark = f"{sum(bool(utterance.noise_audio) for utterance in paired.utterances)} have a noise"


def _power(spectra: Array) -> F32:
    plausible = usable(spectra).max() < _LARGEST_POWER
    require(plausible, f"the spectra hold values above {_LARGEST_POWER:g}, which no audio gives")
    return as_power(spectra)


@command("pheq-train DATA|SPECTRA-RSPECIFIER TARGET", "ark:power.ark pheq.target")
@settings("frames", FrameOptions, without=["raw_energy"])
def pheq_train(job: Job, source: str, target: str, frames: FrameOptions) -> None:
    """Estimate the target of histogram equalisation (pHEQ and HEQ) from clean speech.

    The frame options are for a data directory, and must be those of the features that will use the target.
    """
    readers = PerThread(AudioReader)

    def analyse(key: str, utterance: Utterance) -> F32:
        return power_spectra(conform(readers.get().read(utterance), frames, unasked=True), frames, key).power

    if is_specifier(source):
        spectra = job.run(lambda _, power: _power(power), read_table(source, MATRIX))
    else:
        spectra = job.run(analyse, ((u.key, u) for u in read_data_dir(source).utterances))
    clean = pheq.estimate_target((power for _, power in spectra), frames.seed)
    job.save(save, target, clean)
    distance = np.mean(clean.means[1] - clean.means[0]) / pheq.NEPERS_PER_DB
    job.remark = f"silence lies {distance:.1f} dB below speech"


@command("track-noise SPECTRA-RSPECIFIER NOISE-WSPECIFIER", "ark:power.ark ark:noise.ark")
@flag(
    "tracker",
    "imcra",
    "The tracker; 'none' takes the noise to be steady.",
    choices=("imcra", "rangachari", "none"),
)
@_RATE
def track_noise(job: Job, source: str, target: str, tracker: str, sample_frequency: float) -> None:
    """Estimate the noise power in each frame and bin of power spectra."""

    def track(power: Array) -> F32:
        return np.ascontiguousarray(denoise.track_noise(_power(power), tracker, round(sample_frequency)))

    job.convert(source, target, MATRIX, track)


@command(
    "denoise-spectra SPECTRA-RSPECIFIER SPECTRA-WSPECIFIER",
    "--denoise=logmmse ark:power.ark ark:enhanced.ark",
)
@settings("options", NoiseOptions, without=["deltas_from"], denoise="pheq")
@flag("pheq-target=FILE", None, "File from pheq-train, which --denoise=pheq and heq need.")
@flag(
    "noise=RSPECIFIER", None, "Power spectra of the noise, true or tracked elsewhere, for --tracker=oracle."
)
@_RATE
def denoise_spectra(
    job: Job,
    source: str,
    target: str,
    options: NoiseOptions,
    pheq_target: str | None,
    noise: str | None,
    sample_frequency: float,
) -> None:
    """Equalise or enhance power spectra, between compute-power-spectra and spectra-to-mfcc."""
    require((options.tracker == "oracle") == bool(noise), "--noise and --tracker=oracle go together")
    clean = denoise.read_target(options, pheq_target)
    noise_of = job.lookup(noise, MATRIX).__getitem__ if noise else lambda _: None

    def process(_key: str, power: Array, true_noise: Array | None) -> F32:
        known = None if true_noise is None else _power(true_noise)
        return denoise.denoise(_power(power), options, round(sample_frequency), clean, known)

    job.write(target, MATRIX, job.run_joined(process, read_table(source, MATRIX), noise_of))


@command("enhance-audio WAV-RSPECIFIER WAV-WSPECIFIER", "data/ann-1.wav enhanced.wav")
@settings(
    "options",
    NoiseOptions,
    only=["denoise", "tracker", "relative_floor_db", "absolute_floor"],
    denoise="logmmse",
)
@SEGMENTS
def enhance_audio(job: Job, source: str, target: str, options: NoiseOptions, segments: str | None) -> None:
    """Remove noise from audio, by spectral subtraction, MMSE-STSA or log-MMSE.

    Each channel is enhanced by itself. Two file names in place of the specifiers do a single recording.
    """
    denoise.check_enhancer(options)

    def enhance(audio: Audio) -> Audio:
        channels = [denoise.enhance_audio(channel, audio.rate, options) for channel in audio.samples.T]
        return Audio(np.column_stack(channels), audio.rate)

    copy_audio(job, source, target, enhance, segments)


@command(
    "tabulate-noise ROW... SECTION",
    "--pool=noisy=rain,wind rain.json wind.json snr5.json noise.html",
    unit=None,
    stage="experiments",
)
@EQUIVALENT
@flag("pool=NAME=SET,SET...", (), "Add a column for several sets together.", multiple=True)
def tabulate_noise(
    job: Job, files: Sequence[str], target: str, equivalent: Sequence[str], pool: Sequence[str]
) -> None:
    """Make one table of all methods and sets, as a section for report.

    Rows of sets that are named like snr10 go into a plot of WER against SNR instead.
    """
    from spkadapt.experiment import noise_tables
    from spkadapt.experiment.report import read_results

    cells = read_results(files, pool, equivalents(equivalent)).cells
    job.save(write_lines, target, [noise_tables.noise_table(cells), noise_tables.snr_curves(cells)])


@command("plot-denoising SYSTEM DATA SECTION", "exp/pheq data/rain rain.html", unit=None, stage="experiments")
@flag("utterance=KEY", None, "The utterance to show; by default the middle one.")
@flag("title", "Before and after noise processing", "The section's title.")
def plot_denoising(
    job: Job, directory: str, source: str, target: str, utterance: str | None, title: str
) -> None:
    """Draw spectrograms before and after a system's noise processing, as a section for report.

    The tracked noise is shown too, and the clean speech and true noise if DATA has them.
    """
    from spkadapt.experiment.noise_spectrograms import spectrogram_section
    from spkadapt.system.directory.system import System

    utterances = {one.key: one for one in read_data_dir(source).utterances}
    key = utterance or list(utterances)[len(utterances) // 2]
    require(key in utterances, f"{source} has no utterance '{key}'")
    front_end = System(directory).acoustics.front_end
    job.save(write_lines, target, [spectrogram_section(front_end, utterances[key], title)])
