"""Commands that use the posteriors of the words on a lattice's best path."""

from dataclasses import dataclass

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.paths import Scales
from spkadapt.cli.framework.shared import FRAME_SHIFT, read_utt2spk
from spkadapt.core.arrays import F64, I32, offsets_of
from spkadapt.core.errors import UtteranceError, require
from spkadapt.evaluate.timed import Timed, format_ctm
from spkadapt.graph.lang import Lang
from spkadapt.io.codecs import POSTERIOR, Posterior
from spkadapt.io.lattice import LATTICE, Lattice
from spkadapt.io.specifiers import is_specifier
from spkadapt.io.tables import read_table
from spkadapt.model.files import read_model
from spkadapt.model.transitions import Transitions
from spkadapt.search.confidence import without_doubtful, word_confidences
from spkadapt.search.paths import best_arcs, lattice_best_path
from spkadapt.search.timing import word_frames

STAGE = "decoding"


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    alignment: I32
    words: list[int]
    spans: list[tuple[int, int]]
    confidences: F64


def _hypothesis(lattice: Lattice, scales: Scales, system: tuple[Lang, Transitions] | None) -> _Hypothesis:
    costs = scales.costs(lattice)
    path = lattice_best_path(lattice, costs)
    words = path.words.tolist()
    if system:
        spans = word_frames(*system, path.alignment, words)
    else:
        arcs = best_arcs(lattice, costs)
        bounds = offsets_of(np.diff(lattice.offsets)[arcs]).tolist()
        spans = [(bounds[place], bounds[place + 1]) for place in np.flatnonzero(lattice.words[arcs])]
    return _Hypothesis(path.alignment, words, spans, word_confidences(lattice, costs))


@command(
    "lattice-to-ctm-conf LATTICE-RSPECIFIER CTM",
    "spkadapt lattice-to-ctm-conf --acoustic-scale=0.0625 --lang=lang --model=final.mdl ark:lat.ark conf.ctm",
)
@settings("scales", Scales)
@flag("lang", None, "Lang directory, to find and spell the words.", metavar="DIR")
@flag("model", None, "Model that made the lattices, which --lang needs.", metavar="FILE")
@FRAME_SHIFT
def lattice_to_ctm_conf(
    job: Job,
    source: str,
    target: str,
    scales: Scales,
    lang: str | None,
    model: str | None,
    frame_shift: float,
) -> None:
    """Write the best path's words as CTM, each with its posterior as confidence.

    This is Kaldi's --decode-mbr=false. With --lang and --model, any lattice gives exact times and spelt
    words. Without them the words are ids, and times are right only after Kaldi's lattice-align-words.
    """
    require(bool(lang) == bool(model), "--lang and --model go together")
    require(not is_specifier(target), f"a CTM is a file, but '{target}' is a table")
    system = (Lang(lang), read_model(model).transitions) if lang and model else None

    def lines(key: str, lattice: Lattice) -> str:
        best = _hypothesis(lattice, scales, system)
        names = system[0].words.spell(best.words) if system else map(str, best.words)
        starts, ends = (frame_shift * np.reshape(best.spans, (-1, 2))).T
        return format_ctm(key, map(Timed, names, starts, ends, best.confidences))

    stream = job.output(target)
    for _, text in job.run(lines, read_table(source, LATTICE)):
        stream.write(text.encode())


@command(
    "lattice-to-confident-post LANG MODEL LATTICE-RSPECIFIER POST-WSPECIFIER",
    """
    spkadapt lattice-to-confident-post --acoustic-scale=0.0625 --drop-share=0.2 --utt2spk=ark:data/utt2spk \\
        lang final.mdl ark:lat.ark ark:confident.ark
    """,
)
@flag("drop-share", 0.2, "Share of the words to drop.", low=0, high=1)
@flag("utt2spk", None, "Take the share of each speaker's words, not of all.", metavar="[ark:]FILE")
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
    system, speakers = (Lang(lang), read_model(model).transitions), read_utt2spk(utt2spk)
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
