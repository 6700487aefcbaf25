"""Commands that convert alignments and weight posteriors."""

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import INTEGER_PAIRS, integer_list
from spkadapt.cli.framework.shared import FRAME_SHIFT
from spkadapt.core.arrays import Array, check_finite
from spkadapt.core.errors import require
from spkadapt.evaluate.timed import Timed, format_ctm
from spkadapt.io.files.text import as_written, parse_number
from spkadapt.io.kaldi.codecs import INTEGERS, POSTERIOR, Posterior
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_transitions

STAGE = "alignment"


@command("ali-to-pdf MODEL ALI-RSPECIFIER PDFS-WSPECIFIER", "final.mdl ark:ali.ark ark,t:pdfs.txt")
def ali_to_pdf(job: Job, model: str, source: str, target: str) -> None:
    """Convert alignments from transition-ids to pdfs."""
    job.convert(source, target, INTEGERS, read_transitions(model).pdfs_of)


@command("ali-to-phones MODEL ALI-RSPECIFIER OUTPUT", "--ctm-output final.mdl ark:ali.ark phones.ctm")
@flag("per-frame", False, "Write a phone for each frame.")
@flag("write-lengths", False, "Write pairs of a phone and its number of frames.")
@flag("ctm-output", False, "Write a CTM file, not a table.")
@FRAME_SHIFT
def ali_to_phones(
    job: Job,
    model: str,
    source: str,
    target: str,
    per_frame: bool,
    write_lengths: bool,
    ctm_output: bool,
    frame_shift: float,
) -> None:
    """Convert alignments to sequences of phone ids."""
    formats = per_frame + write_lengths + ctm_output
    require(formats < 2, "choose one of --per-frame, --write-lengths, --ctm-output")
    transitions = read_transitions(model)
    split = job.run(lambda _, ids: transitions.split_phones(ids), read_table(source, INTEGERS))
    if ctm_output:
        require(not is_specifier(target), f"--ctm-output writes a file, but '{target}' is a table")
        stream = job.output(target)
        for key, (phones, bounds) in split:
            times = (frame_shift * bounds).tolist()
            stream.write(format_ctm(as_written(key), map(Timed, map(str, phones), times, times[1:])).encode())
    elif write_lengths:
        pairs = ((key, np.column_stack([phones, np.diff(bounds)])) for key, (phones, bounds) in split)
        job.write(target, INTEGER_PAIRS, pairs)
    else:
        runs = ((key, phones.repeat(np.diff(bounds) if per_frame else 1)) for key, (phones, bounds) in split)
        job.write(target, INTEGERS, runs)


@command("ali-to-post ALI-RSPECIFIER POST-WSPECIFIER", "ark:ali.ark ark:certain.ark")
def ali_to_post(job: Job, source: str, target: str) -> None:
    """Convert alignments to posteriors."""
    job.write(target, POSTERIOR, job.run(lambda _, ids: Posterior.certain(ids), read_table(source, INTEGERS)))


@command(
    "weight-silence-post WEIGHT SILENCE-PHONES MODEL POST-RSPECIFIER POST-WSPECIFIER",
    '0.0 "$(cat lang/phones/silence.csl)" final.mdl ark:post.ark ark:speech.ark',
)
@flag("distribute", False, "Weight each frame as a whole, by its share of silence.")
def weight_silence_post(
    job: Job, weight: str, phones: str, model: str, source: str, target: str, distribute: bool
) -> None:
    """Scale the posteriors of silence. SILENCE-PHONES are ids joined by colons."""
    scale = parse_number(float, weight, "WEIGHT")
    silence = integer_list(phones, "SILENCE-PHONES")
    transitions = read_transitions(model)

    def frame_sums(posterior: Posterior) -> Array:
        return np.bincount(posterior.frames, posterior.weights, posterior.num_frames)

    def change(posterior: Posterior) -> Posterior:
        check_finite(posterior.weights, "posteriors")
        weighted = transitions.weight_silence(posterior, silence, scale)
        if not distribute:
            return weighted
        totals = frame_sums(posterior)
        return posterior.scaled((frame_sums(weighted) / np.where(totals, totals, 1))[posterior.frames])

    job.convert(source, target, POSTERIOR, change)
