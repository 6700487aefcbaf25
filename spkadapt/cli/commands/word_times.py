"""Commands for Kaldi's route from lattices or alignments to word times: word alignment and CTM."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import Function, fixed, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.paths import Scales
from spkadapt.cli.framework.shared import FRAME_SHIFT
from spkadapt.core.arrays import Array
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.graph.lexicon import POSITIONS
from spkadapt.io.files.text import as_written, parse_number, read_fields
from spkadapt.io.fst.lattice import LATTICE, Lattice
from spkadapt.io.kaldi.codecs import INTEGERS, NUMBER
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_transitions
from spkadapt.search import paths
from spkadapt.search.word_alignment import Boundaries, Pronunciations, Rule, WordAligner

STAGE = "decoding"
log = logging.getLogger("spkadapt")
_PLACES = (*POSITIONS.values(), "nonword")


@command(
    "lattice-1best LATTICE-RSPECIFIER LATTICE-WSPECIFIER", "--acoustic-scale=0.0625 ark:lat.ark ark:best.ark"
)
@settings("scales", Scales, without=["inv_acoustic_scale"])
@flag("word-ins-penalty", 0.0, "Cost of each word while the path is chosen.", low=0, high=1e6)
def lattice_1best(job: Job, source: str, target: str, scales: Scales, word_ins_penalty: float) -> None:
    """Keep only the best path of each lattice, with the costs that it had."""

    def best(lattice: Lattice) -> Lattice:
        costs = paths.arc_costs(lattice, scales.acoustic, scales.lm_scale, word_ins_penalty)
        return lattice.keeping(paths.best_arcs(lattice, costs))

    job.convert(source, target, LATTICE, best)


@command(
    "linear-to-nbest ALI-RSPECIFIER WORDS-RSPECIFIER LM-COSTS ACOUSTIC-COSTS LATTICE-WSPECIFIER",
    "ark:ali.ark ark:text.int '' '' ark:linear.ark",
)
def linear_to_nbest(job: Job, source: str, words: str, lm: str, acoustic: str, target: str) -> None:
    """Make a lattice of one path from each alignment and its words.

    LM-COSTS and ACOUSTIC-COSTS are tables of numbers, or '' for zeros.
    """
    transcripts = job.lookup(words, INTEGERS)
    costs = [job.lookup(table, NUMBER) if table else None for table in (lm, acoustic)]

    def rest_of(key: str) -> tuple[Array, list[float]]:
        return transcripts[key], [table[key] if table else 0.0 for table in costs]

    def join(_key: str, alignment: Array, rest: tuple[Array, list[float]]) -> Lattice:
        return Lattice.linear(rest[0], alignment, *rest[1])

    job.write(target, LATTICE, job.run_joined(join, read_table(source, INTEGERS), rest_of))


def _aligning(function: Function) -> Function:
    for declare in (
        fixed("test", False, "there is no self-test"),
        flag(
            "max-expand", 0.0, "Skip a lattice whose states would grow by more than this factor; 0 for any."
        ),
        flag("reorder", True, "In the graph, self-loops follow the transition out of their state."),
        flag("output-error-lats", True, "Write a lattice even if it stops inside a word."),
        flag("partial-word-label", 0, "Id for a last word that is cut short and has no label.", low=0),
    ):
        declare(function)
    return function


def _align_words(
    job: Job,
    rule: Rule,
    operands: Sequence[str],
    partial_word_label: int,
    output_error_lats: bool,
    reorder: bool,
    max_expand: float,
) -> None:
    model, source, target = operands
    aligner = WordAligner(read_transitions(model), rule, reorder, partial_word_label)

    def align(key: str, lattice: Lattice) -> Lattice:
        most_states = 1000 + max_expand * lattice.num_states if max_expand > 0 else math.inf
        aligned, is_whole = aligner.align(lattice, most_states)
        if not (is_whole or output_error_lats):
            raise UtteranceError("its lattice stops inside a word")
        if not is_whole:
            log.warning("%s stops inside a word or a phone, which is cut short", key)
        return aligned

    job.write(target, LATTICE, job.run(align, read_table(source, LATTICE)))


@command(
    "lattice-align-words WORD-BOUNDARY-FILE MODEL LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "lang/phones/word_boundary.int final.mdl ark:lat.ark ark:aligned.ark",
)
@flag("silence-label", 0, "Id for the arcs of pauses.", low=0)
@_aligning
def lattice_align_words(job: Job, file: str, *operands: str, silence_label: int, **options: Any) -> None:
    """Word-align lattices, so that each arc is one word or pause, using the phones' places in the word."""
    places = {}
    for number, (phone, *place) in read_fields(file):
        where = f"{file}, line {number}"
        require(len(place) == 1 and place[0] in _PLACES, f"{where}: expected an id and one of {_PLACES}")
        places[parse_number(int, phone, where)] = place[0]
    _align_words(job, Boundaries(places, silence_label), operands, **options)


@command(
    "lattice-align-words-lexicon LEXICON-FILE MODEL LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "lang/phones/align_lexicon.int final.mdl ark:lat.ark ark:words.ark",
)
@_aligning
@fixed("output-if-empty", False, "a lattice that cannot be aligned is skipped")
@flag("allow-duplicate-paths", False, "No effect, as in Kaldi without --test.", is_passed=False)
def lattice_align_words_lexicon(job: Job, file: str, *operands: str, **options: Any) -> None:
    """Word-align lattices, so that each arc is one word or pause, using a lexicon of integers."""

    def entries() -> Iterator[list[int]]:
        for number, fields in read_fields(file):
            if len(fields) < 2 or not all(map(str.isdecimal, fields)):
                raise InputError(f"{file}, line {number}: expected the ids of two words and of their phones")
            yield list(map(int, fields))

    _align_words(job, Pronunciations(entries()), operands, **options)


@command("nbest-to-ctm LATTICE-RSPECIFIER CTM", "ark:aligned-best.ark best.ctm")
@flag("print-silence", False, "Write pauses too, as the word 0.")
@FRAME_SHIFT
@flag("precision", 2, "Decimals of the times; more if the frame shift needs them.", low=0, high=9)
def nbest_to_ctm(
    job: Job, source: str, target: str, print_silence: bool, frame_shift: float, precision: int
) -> None:
    """Write lattices of one path as CTM, with ids for words. Put lattice-align-words before it."""
    require(not is_specifier(target), f"a CTM is a file, but '{target}' is a table")
    needed = 4 if frame_shift < 0.001 else 3 if frame_shift <= 0.01 else 0  # As Kaldi rounds.
    decimals = max(precision, needed)

    def lines(key: str, lattice: Lattice) -> list[str]:
        if len(lattice.words) != lattice.num_states - 1 or not len(lattice.words):
            raise UtteranceError("its lattice is not one path; put lattice-1best before this")
        if lattice.offsets[-1] > lattice.offsets[-2]:
            log.warning("%s does not seem to be aligned to its words, so its times are rough", key)
        times = frame_shift * np.column_stack([lattice.offsets[:-1], np.diff(lattice.offsets)])
        return [
            f"{as_written(key)} 1 {start:.{decimals}f} {length:.{decimals}f} {word}"
            for word, (start, length) in zip(lattice.words[:-1].tolist(), times.tolist())
            if word or print_silence
        ]

    utterances = job.run(lines, read_table(source, LATTICE))
    job.write_lines(target, (line for _, part in utterances for line in part))
