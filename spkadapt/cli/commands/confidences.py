"""Commands for word confidences and minimum Bayes risk decoding."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import REAL_PAIRS
from spkadapt.cli.framework.paths import WORD_SYMBOL_TABLE, Scales
from spkadapt.cli.framework.shared import FRAME_SHIFT, read_utt2spk
from spkadapt.core.arrays import F64, I32, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.graph.lang import Lang
from spkadapt.io.files.text import as_written
from spkadapt.io.fst.lattice import LATTICE, Lattice
from spkadapt.io.kaldi.codecs import INTEGERS, NUMBER, POSTERIOR, Codec, Posterior
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_transitions
from spkadapt.model.transitions import Transitions
from spkadapt.search.confidence import sausage, without_doubtful, without_overlaps, word_confidences
from spkadapt.search.paths import lattice_best_path
from spkadapt.search.timing import word_frames

STAGE = "decoding"
log = logging.getLogger("spkadapt")


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    alignment: I32
    words: list[int]
    spans: list[tuple[int, int]]
    confidences: F64


def _hypothesis(lattice: Lattice, scales: Scales, system: tuple[Lang, Transitions]) -> _Hypothesis:
    costs = scales.costs(lattice)
    path = lattice_best_path(lattice, costs)
    words = path.words.tolist()
    spans = word_frames(*system, path.alignment, words)
    return _Hypothesis(path.alignment, words, spans, word_confidences(lattice, costs))


@command(
    "lattice-to-ctm-conf LATTICE-RSPECIFIER [WORDS-RSPECIFIER...] CTM",
    "--acoustic-scale=0.0625 --lang=lang --model=final.mdl ark:lat.ark conf.ctm",
)
@settings("scales", Scales)
@flag(
    "decode-mbr", None, "Use minimum Bayes risk decoding, not the best path; true without --lang.", kind=bool
)
@flag("print-silence", False, "Write the gaps between words too, as the word 0.")
@flag("confidence-digits", 2, "Decimals of the confidences.", low=0, high=9)
@flag("exact-times", True, "Give times three decimals; Kaldi gives them as many as the confidences.")
@flag("lang=DIR", None, "Lang directory, to find and spell the words.")
@flag("model=FILE", None, "Model that made the lattices, which --lang needs.")
@FRAME_SHIFT
def lattice_to_ctm_conf(
    job: Job,
    source: str,
    guesses: Sequence[str],
    target: str,
    scales: Scales,
    decode_mbr: bool | None,
    print_silence: bool,
    confidence_digits: int,
    exact_times: bool,
    lang: str | None,
    model: str | None,
    frame_shift: float,
) -> None:
    """Write each lattice's words as CTM, each with its posterior as confidence.

    The words are ids, and their times are right only after lattice-align-words. WORDS-RSPECIFIER has words to
    start from in place of the best path. With --lang and --model, any lattice gives the best path's exact
    times and spelt words.
    """
    require(bool(lang) == bool(model), "--lang and --model go together")
    require(not is_specifier(target), f"a CTM is a file, but '{target}' is a table")
    require(len(guesses) < 2, "Kaldi's table of times is not supported; leave it out, as it changes nothing")
    require(
        not (lang and (decode_mbr or print_silence or guesses)),
        "--lang is for the best path alone; for the rest, use lattice-align-words and int2sym",
    )
    system = (Lang(lang), read_transitions(model)) if lang and model else None
    words_of = job.lookup(guesses[0], INTEGERS).__getitem__ if guesses else lambda _key: None
    digits = 3 if exact_times else confidence_digits

    def lines(key: str, lattice: Lattice, words: Array | None) -> str:
        rows: list[tuple[str, float, tuple[float, float]]]
        if system:
            best = _hypothesis(lattice, scales, system)
            rows = list(zip(system[0].words.spell(best.words), best.confidences.tolist(), best.spans))
        else:
            chosen = sausage(lattice, scales.costs(lattice), decode_mbr is not False, words).chosen
            spaced = without_overlaps(one for one in chosen if one.word or print_silence)
            rows = [(str(word), confidence, (start, end)) for word, confidence, start, end in spaced]
        return "".join(
            f"{as_written(key)} 1 {start * frame_shift:.{digits}f} {(end - start) * frame_shift:.{digits}f} "
            f"{word} {confidence:.{confidence_digits}f}\n"
            for word, confidence, (start, end) in rows
        )

    stream = job.output(target)
    for _, text in job.run_joined(lines, read_table(source, LATTICE), words_of):
        stream.write(text.encode(errors="surrogateescape"))


@command(
    "lattice-mbr-decode LATTICE-RSPECIFIER WORDS-WSPECIFIER [RISK-WSPECIFIER] [SAUSAGE-WSPECIFIER] "
    "[TIMES-WSPECIFIER]",
    "--acoustic-scale=0.0625 ark:lat.ark ark,t:mbr.int",
)
@settings("scales", Scales, without=["inv_acoustic_scale"])
@flag("one-best-times", False, "Write the frames of the chosen words, not of every bin.")
@WORD_SYMBOL_TABLE
def lattice_mbr_decode(
    job: Job,
    source: str,
    *targets: str | None,
    scales: Scales,
    one_best_times: bool,
    word_symbol_table: str | None,
) -> None:
    """Do minimum Bayes risk (MBR) decoding, which finds the words with the fewest expected errors.

    The other tables have the Bayes risk, the confusion network (sausage), and the frames of its bins.
    """
    symbols = Symbols.read(word_symbol_table) if word_symbol_table else None
    codecs: list[Codec[Any]] = [INTEGERS, NUMBER, POSTERIOR, REAL_PAIRS]
    writers = [job.optional_writer(*pair) for pair in zip(targets, codecs)]
    for key, result in job.run(lambda _, one: sausage(one, scales.costs(one)), read_table(source, LATTICE)):
        chosen = without_overlaps(one for one in result.chosen if one.word)
        words = np.array([one.word for one in chosen], np.int32)
        times = np.array([one[2:] for one in chosen]).reshape(-1, 2) if one_best_times else result.times()
        for write, value in zip(writers, (words, result.risk, result.posteriors(), times)):
            write(key, value)
        if symbols:
            log.debug("%s", " ".join([key, *symbols.spell(words.tolist())]))


@command(
    "lattice-to-confident-post LANG MODEL LATTICE-RSPECIFIER POST-WSPECIFIER",
    """
    spkadapt lattice-to-confident-post --acoustic-scale=0.0625 --drop-share=0.2 --utt2spk=ark:data/utt2spk \\
        lang final.mdl ark:lat.ark ark:confident.ark
    """,
)
@flag("drop-share", 0.2, "Share of the words to drop.", low=0, high=1)
@flag("utt2spk=[ark:]FILE", None, "Take the share of each speaker's words, not of all.")
@settings("scales", Scales)
def lattice_to_confident_post(
    job: Job,
    lang: str,
    model: str,
    source: str,
    target: str,
    drop_share: float,
    utt2spk: str | None,
    scales: Scales,
) -> None:
    """Write the best paths as posteriors, without the frames of the least confident words.

    This is the supervision for unsupervised adaptation. The paths, though not the lattices, are held in
    memory until all are ranked.
    """
    system, speakers = (Lang(lang), read_transitions(model)), read_utt2spk(utt2spk)
    writer = job.writer(target, POSTERIOR)

    def find(key: str, lattice: Lattice) -> _Hypothesis:
        if speakers is not None and key not in speakers:
            raise UtteranceError(f"no entry in {utt2spk}")
        return _hypothesis(lattice, scales, system)

    hypotheses = dict(job.run(find, read_table(source, LATTICE)))
    groups: dict[str, dict[str, _Hypothesis]] = {}
    for key, hypothesis in hypotheses.items():
        groups.setdefault(speakers[key] if speakers else "", {})[key] = hypothesis
    posteriors: dict[str, Posterior] = {}
    for group in groups.values():
        words = [(c, key, span) for key, h in group.items() for c, span in zip(h.confidences, h.spans)]
        certain = {key: Posterior.certain(h.alignment) for key, h in group.items()}
        posteriors |= without_doubtful(certain, words, drop_share)
    for key in hypotheses:
        writer.write(key, posteriors[key])
