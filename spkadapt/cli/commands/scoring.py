"""The command that counts word errors."""

import logging
from collections.abc import Sequence

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import SEED, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import read_utt2spk, text_location
from spkadapt.core.errors import require
from spkadapt.evaluate.wer import count_errors
from spkadapt.io.text import normalise, read_lists

STAGE = "scoring"
log = logging.getLogger("spkadapt")
EQUIVALENT = flag("equivalent", (), "Words that count as the same.", metavar="WORD=WORD", multiple=True)


def equivalents(groups: Sequence[str]) -> dict[str, str]:
    """Each word's representative. Groups that share a word are one group."""
    same: dict[str, str] = {}
    for group in groups:
        words = normalise(group).split("=")
        well_formed = len(words) > 1 and all(words)
        require(well_formed, f"--equivalent takes words joined by '=', as in O=OH, not '{group}'")
        heads = {same.get(word, word) for word in words}
        same = dict(zip(words, words)) | same
        same = {word: min(heads) if head in heads else head for word, head in same.items()}
    return same


@command(
    "compute-wer REFERENCE-RSPECIFIER HYPOTHESIS-RSPECIFIER",
    "spkadapt compute-wer --mode=present --equivalent=O=OH ark:data/text ark:hyp.txt",
)
@flag(
    "mode",
    "strict",
    "An utterance without a hypothesis is an error (strict), left out (present), or scored as empty (all).",
    choices=("strict", "present", "all"),
)
@EQUIVALENT
@flag("ignore-case", True, "Count words that differ only in letter case as the same; Kaldi does not.")
@flag("utt2spk", None, "Draw speakers, not utterances, for the interval.", metavar="[ark:]FILE")
@flag("text", True, "The tables are text, as they always are; for Kaldi's scripts.")
@SEED
def compute_wer(
    job: Job,
    reference: str,
    hypothesis: str,
    mode: str,
    equivalent: Sequence[str],
    ignore_case: bool,
    utt2spk: str | None,
    text: bool,
    seed: int,
) -> None:
    """Print the word error rate, with a 95% bootstrap interval after Kaldi's three lines."""
    require(text, "compute-wer reads only text; convert with copy-int-vector and 'ark,t:'")
    references, hypotheses = (read_lists(text_location(name)) for name in (reference, hypothesis))
    absent = [key for key in references if key not in hypotheses]
    require(
        mode != "strict" or not absent,
        f"{hypothesis} lacks {len(absent)} utterance(s), such as '{''.join(absent[:1])}'; "
        "give --mode=present or all",
    )
    if extra := [key for key in hypotheses if key not in references]:
        log.warning("%d hypotheses have no reference and are not scored, such as '%s'", len(extra), extra[0])
    scored = {key: words for key, words in references.items() if mode == "all" or key in hypotheses}
    require(any(scored.values()), f"there are no words to score: {reference} has none for these hypotheses")
    errors = count_errors(scored, hypotheses, equivalents(equivalent), ignore_case)
    speakers = read_utt2spk(utt2spk)
    if speakers is not None:
        stray = next((key for key in scored if key not in speakers), None)
        require(stray is None, f"{utt2spk} has no speaker for '{stray}'")
    drawn = errors.grouped(speakers) if speakers else errors
    low, high = drawn.interval(seed)
    units = f"{len(drawn.keys)} {'speakers' if speakers else 'utterances'}"
    inserted, deleted, substituted, _ = errors.counts.sum(axis=0)
    wrong, count = np.count_nonzero(errors.rates), len(scored)
    lines = [
        f"%WER {errors.wer:.2f} [ {errors.errors} / {errors.words}, {inserted} ins, {deleted} del, "
        f"{substituted} sub ]" + " [PARTIAL]" * bool(absent),
        f"%SER {100 * wrong / count:.2f} [ {wrong} / {count} ]",
        f"Scored {count} sentences, {len(absent)} not present in hyp.",
        f"95% interval {low:.2f} to {high:.2f}, by bootstrap over {units}."
        if len(drawn.keys) > 1
        else f"No interval: a bootstrap needs at least two {units.split()[1]}.",
    ]
    job.write_lines("-", lines)
    job.tally.succeed(count)
