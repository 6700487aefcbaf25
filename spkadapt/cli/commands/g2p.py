"""Commands for grapheme-to-phoneme conversion (G2P)."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.graph.guessing import guess_pronunciations, likeliest
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import Pronunciation, read_lexicon
from spkadapt.io.data.audio_files import names_text_file
from spkadapt.io.data.transcript_files import read_transcript
from spkadapt.io.files.text import split_words, write_lines
from spkadapt.io.store.container import load, save
from spkadapt.text.g2p.held_out import held_out_rates
from spkadapt.text.g2p.model import G2pModel, G2pOptions
from spkadapt.text.g2p.pronouncer import Pronouncer
from spkadapt.text.typed_text import is_tag, without_punctuation

log = logging.getLogger("spkadapt")
STAGE = "lang and graphs"


@command("train-g2p LEXICON G2P-MODEL", "lexicon.txt model.g2p", unit=None)
@flag("strip-stress", False, "Drop the stress digits 0, 1 and 2 from phones.")
@flag(
    "held-out",
    0.0,
    "First report the errors of a model trained without this share of the words.",
    low=0,
    high=0.5,
)
@settings("options", G2pOptions)
def train_g2p(
    job: Job, lexicon: str, out: str, strip_stress: bool, held_out: float, options: G2pOptions
) -> None:
    """Learn grapheme-to-phoneme conversion from a lexicon, as a joint-sequence n-gram model.

    align and enrol need no such file: they learn from their system's lexicon.
    """
    entries = [(e.word, e.phones) for e in read_lexicon(lexicon, strip_stress) if not is_tag(e.word)]
    if held_out:
        log.info("%s", held_out_rates(entries, held_out, options))
    model = G2pModel.train(entries, options)
    job.save(save, out, model)
    job.remark = f"{len(entries)} pronunciations, {len(model.letters)} letters, {len(model.phones)} phones"


@command("g2p G2P-MODEL WORDS...", "english Nguyen quokkas", unit="words")
@flag("nbest", 1, "The most pronunciations of each word.", low=1)
@flag("probabilities", False, "Put before the phones their probability, as a share of the likeliest's.")
@flag("unknown-only", False, "Leave out the words that the lexicon has, given a system or a lang.")
def g2p(
    job: Job, model: str, sources: Sequence[str], nbest: int, probabilities: bool, unknown_only: bool
) -> None:
    """Print pronunciations of words, as the lines of a lexicon.

    G2P-MODEL comes from train-g2p. It may also be a system or a lang directory, whose lexicon then gives the
    words that it has, and the stems of possessives and plurals. WORDS are words, files of them, or - for
    standard input.
    """
    words = list(dict.fromkeys(word for source in sources for word in _words_in(source)))
    lang = None if os.path.isfile(model) else _lang_of(model)
    require(lang or not unknown_only, "--unknown-only needs a lexicon: give a system or a lang directory")
    words = [word if lang and lang.find_word(word) else without_punctuation(word) for word in words]
    words = list(dict.fromkeys(filter(None, words)))
    require(words, "no words are given")
    if lang:
        words = [w for w in words if not (unknown_only and all(map(lang.find_word, lang.lexicon_words([w]))))]
        entries = guess_pronunciations(lang, words, nbest, least=0)
    else:
        guesses = Pronouncer(load(model, G2pModel)).pronounce(words)
        entries = [entry for word in words for entry in likeliest(word, guesses[word], nbest, 0)]
    done = {entry.word for entry in entries}
    job.tally.succeed(len(done))
    for word in (word for word in words if word not in done):
        job.tally.skip(word, "it is a mark or a number, or has a letter that the lexicon lacks")
    write_lines("-", (_line(entry, probabilities) for entry in entries))


def _words_in(source: str) -> list[str]:
    if source == "-":
        return read_transcript(source)
    is_file = (os.path.exists(source) and not os.path.isdir(source)) or names_text_file(source)
    return read_transcript(Path(source)) if is_file else split_words(source)


def _lang_of(name: str) -> Lang:
    from spkadapt.system.directory.packed import is_packaged
    from spkadapt.system.directory.system import System

    require(os.path.isdir(name) or is_packaged(name), f"{name} is no G2P model, system or lang directory")
    return Lang(name) if Path(name, "L.fst").exists() else System(name).lang


def _line(entry: Pronunciation, with_probability: bool) -> str:
    share = [f"{max(entry.probability, 1e-4):.4f}"] if with_probability else []
    return " ".join([entry.word, *share, *entry.phones])
