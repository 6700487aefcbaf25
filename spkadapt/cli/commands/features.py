"""Commands for feature extraction: power spectra, MFCCs and mel filter banks."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import Function, fixed, settings, tuning
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import as_power, usable
from spkadapt.cli.framework.recordings import SEGMENTS, Clip, keeping_latest, read_clips
from spkadapt.cli.framework.shared import UTT2SPK, read_utt2spk
from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import in_blocks, map_ordered
from spkadapt.frontend.denoise import NoiseOptions, read_target
from spkadapt.frontend.mel import mel_features, mel_features_of_block
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.spectrum import TINY, Spectra, conform, framed, power_spectra
from spkadapt.io.audio.recording import Audio, read_audio
from spkadapt.io.data.datadir import read_recordings
from spkadapt.io.kaldi.codecs import MATRIX, NUMBER
from spkadapt.io.kaldi.htk import htk_features
from spkadapt.io.kaldi.specifiers import is_specifier, parse_specifier
from spkadapt.io.kaldi.tables import read_table

STAGE = "features"
_DEBUG_MEL = fixed("debug-mel", False, "the filters are not printed")
_HTK_MFCC, _HTK_FBANK, _HTK_ENERGY, _HTK_C0 = 6, 7, 0o100, 0o20000
_BLOCK_FILES, _BLOCK_SAMPLES = 16, 1 << 20
_Item = tuple[Clip, float]  # With its warp.
_FFT_FIELDS = "sample_frequency", "frame_length", "round_to_power_of_two"


@dataclass(frozen=True)
class WarpOptions(Options):
    """The VTLN warp of the mel bank: one for all, or a table."""

    vtln_warp: float = option(1.0, "Frequency warp of every utterance.", low=0.5, high=2)
    vtln_map: str = option("", "Table of warps, by utterance or, with --utt2spk, by speaker.")


@dataclass(frozen=True)
class ExtractionOptions(Options):
    """Further inputs and outputs of the commands that compute features from audio."""

    pheq_target: str = option("", "File from pheq-train, which --denoise=pheq and heq need.")
    noise_scp: str = option(
        "", "The true noise of each recording, listed as in wav.scp, for --tracker=oracle."
    )
    min_duration: float = option(0.0, "Skip utterances shorter than this, in seconds.", low=0)
    subtract_mean: bool = option(False, "Subtract each utterance's mean.")
    output_format: str = option("kaldi", "Format of the matrices.", ("kaldi", "htk"))
    write_utt2dur: str = option("", "Table to write each utterance's duration to.")


def _warp_flags(function: Function) -> Function:
    return settings("warping", WarpOptions)(UTT2SPK(function))


def _extraction_flags(function: Function) -> Function:
    function = settings("noise", NoiseOptions)(settings("extraction", ExtractionOptions)(function))
    function = tuning(max_feature_vectors=-1)(function)
    return settings("frames", FrameOptions)(SEGMENTS(_warp_flags(function)))


def _warps(job: Job, warping: WarpOptions, utt2spk: str | None) -> Callable[[str], float]:
    if not warping.vtln_map:
        require(not utt2spk, "--utt2spk has a use only with --vtln-map")
        return lambda _key: warping.vtln_warp
    require(warping.vtln_warp == 1, "give --vtln-warp or --vtln-map, not both")
    table = warping.vtln_map if is_specifier(warping.vtln_map) else f"ark:{warping.vtln_map}"
    return job.lookup(table, NUMBER, read_utt2spk(utt2spk)).__getitem__


def _true_noise(script: str) -> Callable[[Clip], Audio | None]:
    entries = read_recordings(script.removeprefix("scp:")) if script else {}
    read = keeping_latest(read_audio)
    return lambda clip: clip.cut_from(read(entries[clip.recording])) if clip.recording in entries else None


def _extract(
    job: Job,
    source: str,
    target: str,
    bands: FbankOptions,
    frames: FrameOptions,
    segments: str | None,
    noise: NoiseOptions,
    extraction: ExtractionOptions,
    **warp_flags: Any,
) -> None:
    has_noise = bool(extraction.noise_scp)
    require(noise.needs_true_noise == has_noise, "--noise-scp goes with --denoise and --tracker=oracle")
    clean = read_target(noise, extraction.pheq_target)
    mel = MelSource(frames, bands, noise, clean)
    warp_of, noise_of = _warps(job, **warp_flags), _true_noise(extraction.noise_scp)

    def read(clip: Clip) -> Audio:
        if (audio := clip.audio()).seconds < extraction.min_duration:
            raise UtteranceError(f"it lasts {audio.seconds:.3f} s, less than --min-duration")
        return audio

    def signal_of(key: str, item: _Item) -> tuple[tuple[F32, int], float, float]:
        audio = read(item[0])
        return framed(conform(audio, frames, key=key), frames, key), audio.seconds, item[1]

    def plain(items: list[tuple[str, _Item]]) -> Iterator[tuple[str, tuple[F32, float]]]:
        """Nothing needs all the spectra at once."""
        keyed = ((key, *parts) for key, parts in job.tally.run(signal_of, items))
        for block in in_blocks(keyed, lambda row: len(row[1][0]), _BLOCK_SAMPLES, lambda row: row[3]):
            keys, signals, seconds, warps = zip(*block)
            yield from zip(keys, zip(mel_features_of_block(signals, frames, bands, warps[0]), seconds))

    def denoised(key: str, item: _Item) -> tuple[F32, float]:
        audio = read(item[0])
        spectra, true_noise = mel.spectra(audio, key, convert=False), noise_of(item[0])
        known = mel.spectra(true_noise, key, convert=False).power if true_noise else None
        return mel.statics([mel.process(spectra, known)], item[1])[0], audio.seconds

    codec = MATRIX
    if extraction.output_format == "htk":
        kind, otherwise = (_HTK_MFCC, _HTK_C0) if isinstance(bands, MfccOptions) else (_HTK_FBANK, 0)
        kind |= _HTK_ENERGY if bands.use_energy else otherwise
        codec = htk_features(round(frames.frame_seconds * 1e7), kind)
    writer, write_duration = job.writer(target, codec), job.optional_writer(extraction.write_utt2dur, NUMBER)
    items = job.reading(contextlib.closing(job.joined(read_clips(job, source, segments), warp_of)))
    results: Iterator[tuple[str, tuple[F32, float]]]
    if noise.denoise == "none":
        # An archive may be a pipe, which should flow. Threads that cut segments must stay at one recording.
        is_singly = not parse_specifier(source, writing=False).script or (segments and job.threads > 1)
        blocks = in_blocks(items, lambda _: 1, 1 if is_singly else job.block_size(_BLOCK_FILES))
        results = itertools.chain.from_iterable(map_ordered(lambda b: list(plain(b)), blocks, job.threads))
    else:
        results = job.run(denoised, items)
    for key, (features, seconds) in results:
        writer.write(key, features - features.mean(axis=0) if extraction.subtract_mean else features)
        write_duration(key, seconds)


@command(
    "compute-mfcc-feats WAV-RSPECIFIER FEATS-WSPECIFIER",
    "--use-energy=false scp:data/wav.scp ark,scp:raw.ark,raw.scp",
)
@settings("bands", MfccOptions, without=["use_log_fbank"])
@_extraction_flags
@_DEBUG_MEL
def compute_mfcc_feats(job: Job, source: str, target: str, **options: Any) -> None:
    """Compute mel-frequency cepstral coefficients (MFCCs) from audio.

    Noise processing and --power-mean work on each utterance by itself.
    """
    _extract(job, source, target, **options)


@command(
    "compute-fbank-feats WAV-RSPECIFIER FEATS-WSPECIFIER",
    "--num-mel-bins=22 --frame-length=32 scp:data/wav.scp ark:fbank.ark",
)
@settings("bands", FbankOptions)
@_extraction_flags
@_DEBUG_MEL
def compute_fbank_feats(job: Job, source: str, target: str, **options: Any) -> None:
    """Compute mel filterbank features from audio.

    Noise processing and --power-mean work on each utterance by itself.
    """
    _extract(job, source, target, **options)


@command("compute-power-spectra WAV-RSPECIFIER SPECTRA-WSPECIFIER", "scp:data/wav.scp ark:power.ark")
@settings("frames", FrameOptions, without=["raw_energy"])
@SEGMENTS
def compute_power_spectra(
    job: Job, source: str, target: str, frames: FrameOptions, segments: str | None
) -> None:
    """Compute power spectra from audio, for the commands that process noise.

    Each matrix has a row for each frame and a column for each FFT bin, and holds power, not its logarithm.
    """

    def compute(key: str, clip: Clip) -> F32:
        return power_spectra(conform(clip.audio(), frames, key=key), frames, key).power

    job.write(target, MATRIX, job.run(compute, read_clips(job, source, segments)))


def _to_mel(bands: FbankOptions, frames: FrameOptions, _key: str, power: Array, warp: float) -> F32:
    require(
        usable(power).shape[1] == frames.num_bins,
        f"the spectra have {power.shape[1]} bins, but these options give {frames.num_bins}; "
        "use the --sample-frequency and --frame-length that they were computed with",
    )
    power = as_power(power)
    # Parseval's theorem. Every bin stands for two, except the first and, in an even FFT, the last.
    total = 2 * power.sum(axis=1) - power[:, 0] - power[:, -1] * (frames.fft_size % 2 == 0)
    energy = total / frames.fft_size
    return mel_features([Spectra(power, np.log(np.maximum(energy, TINY)))], frames, bands, warp)[0]


def _convert(
    job: Job, source: str, target: str, bands: FbankOptions, frames: FrameOptions, **warp_flags: Any
) -> None:
    convert, warp_of = functools.partial(_to_mel, bands, frames), _warps(job, **warp_flags)
    job.write(target, MATRIX, job.run_joined(convert, read_table(source, MATRIX), warp_of))


@command(
    "spectra-to-mfcc SPECTRA-RSPECIFIER FEATS-WSPECIFIER", "--use-energy=false ark:power.ark ark:cepstra.ark"
)
@settings("bands", MfccOptions, without=["use_log_fbank"])
@settings("frames", FrameOptions, only=_FFT_FIELDS)
@_warp_flags
def spectra_to_mfcc(job: Job, source: str, target: str, **options: Any) -> None:
    """Compute MFCCs from power spectra.

    Energy is that of the windowed frame, as with compute-mfcc-feats --raw-energy=false.
    """
    _convert(job, source, target, **options)


@command("spectra-to-fbank SPECTRA-RSPECIFIER FEATS-WSPECIFIER", "ark:power.ark ark:bands.ark")
@settings("bands", FbankOptions)
@settings("frames", FrameOptions, only=_FFT_FIELDS)
@_warp_flags
def spectra_to_fbank(job: Job, source: str, target: str, **options: Any) -> None:
    """Compute mel filterbank features from power spectra.

    Energy is that of the windowed frame, as with compute-fbank-feats --raw-energy=false.
    """
    _convert(job, source, target, **options)
