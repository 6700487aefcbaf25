"""Discriminative training by boosted maximum mutual information (MMI; Povey and others, ICASSP 2008).

The Gaussians move towards the frames of the transcript's alignment, and away from those of the paths that
compete with it. The competitors are decoded once, with a unigram of the transcripts, and rescored in
each pass. Speakers come aligned, and keep their warps and transforms.
"""

import contextlib
import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import F32, F64, I32
from spkadapt.core.errors import UtteranceError
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.stats import ModelStats
from spkadapt.model.transitions import Transitions
from spkadapt.search.acoustic_rescoring import arc_sums, frame_states
from spkadapt.search.decoder import SearchOptions
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_posteriors
from spkadapt.train.em import Acoustics
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
_SEARCH = SearchOptions(beam=12.0, max_active=1500, lattice_beam=7.0)
_LEAST_WEIGHT = 1e-3
_DENOMINATOR_FACTOR = 2.0  # The paper's E.


@dataclass(frozen=True)
class MmiOptions(Options):
    """How boosted MMI runs."""

    num_iters: int = option(4, "Passes of re-estimation.", low=1)
    boost: float = option(0.1, "The boosting factor, for each frame of a wrong phone.", low=0)
    tau: float = option(100.0, "Frames that a Gaussian's last value is worth in a pass.", low=0)
    acoustic_scale: float = option(0.1, "Scale of the log-likelihoods in the lattices.", low=1e-6, high=1e3)


@stored("competitors")
@dataclass(frozen=True, eq=False)
class Competitors:
    """A denominator lattice, whose arcs list pairs of a frame and a pdf in place of transition-ids.

    `agreements` counts each arc's frames that have the aligned phone. The pairs ascend.
    """

    lattice: Lattice
    agreements: F32
    frames: I32
    pdfs: I32

    @staticmethod
    def of(lattice: Lattice, alignment: I32, transitions: Transitions) -> "Competitors":
        """From a decoded lattice, and the transition-ids of the transcript."""
        (frames, pdfs, places), phones = frame_states(lattice, transitions), transitions.table.phone
        agreements = arc_sums(lattice, phones[lattice.transition_ids] == phones[alignment][frames[places]])
        of_pairs = replace(lattice, transition_ids=places)
        return Competitors(of_pairs, agreements.astype(np.float32), frames, pdfs)

    def posteriors(self, scorer: GmmScorer, features: F32, boost: float, scale: float = 0.1) -> F64:
        """The posterior of each pair, with paths favoured by `boost` for each frame of a wrong phone."""
        lattice, likelihoods = self.lattice, scorer.pair_likelihoods(features, self.frames, self.pdfs)
        totals = arc_sums(lattice, likelihoods[lattice.transition_ids])
        costs = lattice.graph_costs - scale * totals + boost * self.agreements
        weights = np.repeat(arc_posteriors(lattice, costs), np.diff(lattice.offsets))
        return np.bincount(lattice.transition_ids, weights, len(self.pdfs)).astype(np.float64)


def train_mmi(workers: Workers, acoustics: Acoustics, options: MmiOptions) -> AcousticModel:
    """The model after some passes over speakers who are aligned to it."""
    decode_competitors(workers, acoustics, options.acoustic_scale)
    model = acoustics.model
    for number in range(options.num_iters):
        numerator, denominator = gather(
            workers, acoustics.front_end, model, options.boost, options.acoustic_scale
        )
        log.debug("MMI pass %d: competitors hold %.0f frames", number + 1, denominator.frames)
        model = extended_baum_welch(model, numerator, denominator, options.tau)
    return model


def decode_competitors(workers: Workers, acoustics: Acoustics, scale: float = 0.1) -> None:
    """Decode the denominator lattices, and keep them in each speaker's notes."""
    from spkadapt.graph.hclg import make_hclg

    lang, transcripts = workers.lang, workers.data.transcripts().values()
    counts = Counter(lang.find_word(word) or lang.oov for words in transcripts for word in words)
    total = counts.total() + len(transcripts)
    rows = [(0, 0, word, word, np.log(total / count)) for word, count in counts.items() if word]
    unigram = Fst.from_rows(0, {0: np.log(total / len(transcripts))}, rows)
    graph = make_hclg(lang, unigram, acoustics.tree, acoustics.model.transitions)
    workers.run(_decode, acoustics.front_end, acoustics.model, graph, scale)


def gather(
    workers: Workers, front_end: FrontEnd, model: AcousticModel, boost: float, scale: float = 0.1
) -> list[ModelStats]:
    """The numerator (alignment) and denominator (lattice) statistics, without what they share."""
    parts = workers.run(_accumulate, front_end, model, boost, scale)
    return [sum(side[1:], side[0]) for side in zip(*parts)]


def extended_baum_welch(
    model: AcousticModel, numerator: ModelStats, denominator: ModelStats, tau: float
) -> AcousticModel:
    """New means and variances: those of the statistics' difference, plus D frames of the old Gaussian.

    D is tau + E times the competitors' count, but at least twice what keeps the variances positive.
    """
    rivals = model.occupancies(denominator.entry_counts)[:, None]
    counts = model.occupancies(numerator.entry_counts)[:, None] - rivals
    means, variances = model.means.astype(np.float64), model.variances.astype(np.float64)
    first, second = numerator.first - denominator.first, numerator.second - denominator.second
    first, second = first - counts * means, second - 2 * means * first + counts * means**2  # About the means.
    # A variance is positive if (second + D variance) (count + D) > first^2, a quadratic in D.
    linear, constant = second / variances + counts, (second * counts - first**2) / variances
    roots = 0.5 * (np.sqrt(np.maximum(linear**2 - 4 * constant, 0)) - linear)
    smoothing = np.maximum(tau + _DENOMINATOR_FACTOR * rivals, 2 * roots.max(axis=1, keepdims=True)) + 1e-6
    moves = first / (counts + smoothing)
    return model.changed(means + moves, (second + smoothing * variances) / (counts + smoothing) - moves**2)


@task
def _decode(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, fst: Fst, scale: float
) -> None:
    search = replace(_SEARCH, acoustic_scale=scale)
    graph, base = SearchGraph(fst, model.transitions), Adapted.of(model)
    for speaker in aligned(speakers):
        features, speaker.state.notes = speaker.adapted(base).features(speaker.features(front_end)), {}
        for key, span in speaker.spans.items():
            alignment = speaker.state.alignment[span]
            if alignment[0]:
                with contextlib.suppress(UtteranceError):
                    lattice = decode_lattice(graph, base.gmm, features[span], search, determinise=False)
                    speaker.state.notes[key] = Competitors.of(lattice, alignment, model.transitions)


@task
def _accumulate(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, boost: float, scale: float
) -> list[ModelStats]:
    sides, base = [ModelStats.empty(model), ModelStats.empty(model)], Adapted.of(model)
    for speaker in aligned(speakers):
        transformed = speaker.adapted(base).features(speaker.features(front_end))
        for key, competitors in speaker.state.notes.items():
            span, frames, pdfs = speaker.spans[key], competitors.frames, competitors.pdfs
            features = transformed[span]
            is_aligned = pdfs == model.transitions.table.pdf[speaker.state.alignment[span]][frames]
            # Where the lattice lacks the aligned state, the transcript or the alignment is mostly at fault.
            is_used = np.bincount(frames, is_aligned)[frames] > 0
            difference = is_used * (is_aligned - competitors.posteriors(base.gmm, features, boost, scale))
            for stats, weights in zip(sides, (difference, -difference)):
                kept = weights > _LEAST_WEIGHT
                states = Posterior(len(features), frames[kept], pdfs[kept], weights[kept].astype("f4"))
                stats.add_frames(features, base.gmm.posteriors(features, states))
    return sides
