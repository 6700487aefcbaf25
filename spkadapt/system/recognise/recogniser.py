"""Forced alignment and decoding of one speaker's utterances, with optional minimum Bayes risk decoding."""

import functools
import itertools
import logging
import operator
import statistics
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.core.arrays import F32, F64, I32
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.speech import Speech
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.model.scoring import Scorer
from spkadapt.search.align import align
from spkadapt.search.confidence import calibrated, sausage, word_confidences
from spkadapt.search.decoder import BestPath
from spkadapt.search.determinise import determinised
from spkadapt.search.lattices import decode_lattice, decode_path
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, frame_posteriors, lattice_best_path
from spkadapt.system.directory.system import System
from spkadapt.system.prepare.preparation import Preparation
from spkadapt.system.recognise import narrow_band
from spkadapt.system.recognise.refinement import refined_lattice
from spkadapt.system.recognise.text_check import is_wrong

log = logging.getLogger("spkadapt")


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An utterance's path, and the lattice with its arcs' costs if one was asked for.

    It is the lattice's best path, unless it comes with its own `word_posteriors`.
    """

    path: BestPath
    lattice: tuple[Lattice, F64] | None = None
    word_posteriors: list[float] | None = None

    def confidences(self) -> list[float]:
        """Each word's posterior in the lattice, or 1 without one."""
        if self.word_posteriors is not None:
            return self.word_posteriors
        return word_confidences(*self.lattice).tolist() if self.lattice else [1.0] * len(self.path.words)

    @property
    def mean_confidence(self) -> float:
        """Over the words, or 0 if there are none."""
        return statistics.fmean(self.confidences() or [0.0])

    def posterior(self, of_all_paths: bool) -> Posterior:
        """Each frame's posteriors of transition-ids: over the lattice, or of the best path alone."""
        return (
            frame_posteriors(*self.lattice)
            if self.lattice and of_all_paths
            else Posterior.certain(self.path.alignment)
        )


Task = Callable[[], dict[str, Hypothesis]]


class Recogniser:
    """Aligns and decodes with one system. Threads may share it.

    With `checks_text`, `listen` decodes an utterance whose transcript is not what was said.
    """

    _cuts_turns = True

    def __init__(self, system: System, checks_text: bool = False) -> None:
        self.system, self._checks_text = system, checks_text and system.has_graph
        self.transitions = system.acoustics.model.transitions
        self.preparation = Preparation.of(system, self._cuts_turns)

    def recognise(
        self, scorer: Scorer, features: F32, words: list[str] | None = None, lattice: bool = False
    ) -> Hypothesis:
        """Align to `words` if they are given; otherwise decode."""
        if words is not None:
            return Hypothesis(self._aligned(scorer, features, self.system.lang.word_ids(words)))
        graph, search = self.system.search_graph, self.system.settings.search
        if not lattice:
            return Hypothesis(decode_path(graph, scorer, features, search))
        return self.from_lattice(decode_lattice(graph, scorer, features, search))

    def _aligned(self, scorer: Scorer, features: F32, words: Sequence[int]) -> BestPath:
        graph = SearchGraph(self.system.graph_compiler.compile(words), self.transitions)
        return align(graph, scorer, features, self.system.alignment)

    def for_graph(self, scorer: Scorer, features: F32) -> Scorer:
        """What scores these features (frames x dim) for the system's graph."""
        return scorer

    def confidences(self, hypothesis: Hypothesis) -> list[float]:
        """The probability that each word is right."""
        return calibrated(hypothesis.confidences())

    def from_lattice(self, lattice: Lattice) -> Hypothesis:
        """The best path of a lattice, under the system's acoustic scale."""
        costs = arc_costs(lattice, self.system.settings.search.acoustic_scale)
        return Hypothesis(lattice_best_path(lattice, costs), (lattice, costs))

    def evidence(
        self, speech: Speech, features: Mapping[str, F32], adapted: Adapted, supervised: bool
    ) -> list[UtteranceEvidence]:
        """Utterances as a noise method takes them. `supervised` aligns those that have words."""

        def states(key: str, frames: F32, scorer: Scorer) -> Posterior:
            hypothesis = self.recognise(scorer, frames, speech.utterances[key].words if supervised else None)
            return self.transitions.state_posteriors(hypothesis.posterior(False))

        transformed = ((key, adapted.features(frames)) for key, frames in features.items())
        return [
            UtteranceEvidence(key, x, functools.partial(states, key, x), speech) for key, x in transformed
        ]

    def listen(
        self,
        speech: Speech,
        adapted: Adapted,
        tally: Tally,
        supervised: bool = False,
        lattice: bool = False,
        threads: int = 1,
        keys: Container[str] | None = None,
        refining: Sequence[Step] = (),
    ) -> dict[str, Hypothesis]:
        """Recognise a speaker's utterances, or some of them. `refining` is fitted to each that is decoded."""
        tasks = self.tasks(speech, adapted, tally, supervised, lattice, keys, refining)
        hypotheses = {
            key: one for done in map_ordered(operator.call, tasks, threads) for key, one in done.items()
        }
        return {key: hypotheses[key] for key in speech.utterances if key in hypotheses}

    def tasks(
        self,
        speech: Speech,
        adapted: Adapted,
        tally: Tally,
        supervised: bool = False,
        lattice: bool = False,
        keys: Container[str] | None = None,
        refining: Sequence[Step] = (),
    ) -> Iterator[Task]:
        """The work of `listen`, an utterance at a time, for threads to share."""
        features = {k: x for k, x in adapted.frames_of(speech).items() if keys is None or k in keys}

        def work(utterance: UtteranceEvidence, model: Adapted) -> dict[str, Hypothesis]:
            words = speech.utterances[utterance.key].words if supervised else None
            try:
                if words is None:
                    return {utterance.key: self._decoded(utterance.features, model, refining, lattice)}
                if self._checks_text:
                    return {utterance.key: self._checked(utterance, model, words, lattice)}
                return {utterance.key: self.recognise(model.scorer, utterance.features, words, lattice)}
            except UtteranceError as error:
                tally.skip(utterance.key, error)
                return {}

        return (functools.partial(work, *pair) for pair in self.models(speech, features, adapted, supervised))

    def _decoded(self, features: F32, model: Adapted, refining: Sequence[Step], lattice: bool) -> Hypothesis:
        uses_mbr = self.system.settings.decode_mbr
        needs_lattice = lattice or uses_mbr
        if refining:
            hypothesis = self._refined(features, model, refining, needs_lattice)
        else:
            hypothesis = self.recognise(model.scorer, features, None, needs_lattice)
        if uses_mbr and hypothesis.lattice:
            hypothesis = self._minimum_bayes_risk(hypothesis.path, hypothesis.lattice, model.scorer, features)
        return hypothesis if lattice else Hypothesis(hypothesis.path)

    def _minimum_bayes_risk(
        self, path: BestPath, lattice: tuple[Lattice, F64], scorer: Scorer, features: F32
    ) -> Hypothesis:
        """No path of the lattice need have these words, so they are force-aligned."""
        chosen = [candidate for candidate in sausage(*lattice).chosen if candidate.word]
        if (words := [candidate.word for candidate in chosen]) != path.words.tolist():
            try:
                path = self._aligned(scorer, features, words)
            except UtteranceError:
                return Hypothesis(path, lattice)
        return Hypothesis(path, lattice, [min(candidate.posterior, 1.0) for candidate in chosen])

    def _refined(self, features: F32, model: Adapted, steps: Sequence[Step], lattice: bool) -> Hypothesis:
        refined, search = refined_lattice(self.system, model, features, steps), self.system.settings.search
        if lattice:
            return self.from_lattice(determinised(refined, search.acoustic_scale, search.lattice_beam))
        return Hypothesis(self.from_lattice(refined).path)

    def _checked(
        self, utterance: UtteranceEvidence, model: Adapted, words: list[str], lattice: bool
    ) -> Hypothesis:
        """The alignment; or, with a warning, the decoded words, which the utterance is then left to."""
        features, speech, key = utterance.features, utterance.speech, utterance.key
        decoded = functools.cache(functools.partial(self.recognise, model.scorer, features, None))
        silent = self.transitions.pdfs_of_phones(self.system.lang.silence_phones)
        pdfs, limits = self.transitions.pdfs_of, self.system.settings.thresholds

        def decoded_pdfs() -> I32:
            return pdfs(decoded(False).path.alignment)

        try:
            aligned = self.recognise(model.scorer, features, words)
            if not is_wrong(model.gmm, features, silent, pdfs(aligned.path.alignment), decoded_pdfs, limits):
                return aligned
            reason = "its transcript does not seem to be what was said"
        except UtteranceError as error:
            reason = str(error)
        log.warning("%s: %s, so it is decoded instead (--check-text=false insists)", key, reason)
        speech.utterances[key] = replace(speech.utterances[key], words=None)
        return decoded(lattice)

    def models(
        self, speech: Speech, features: Mapping[str, F32], adapted: Adapted, supervised: bool
    ) -> Iterator[tuple[UtteranceEvidence, Adapted]]:
        """Each utterance's model: the speaker's, limited to its band, and then fitted to its noise."""
        compensation = self.system.compensation
        # A method that fits the Gaussians to noise and channel takes a missing band for those.
        edges = {} if self.system.moves_gaussians or adapted.make_scorer else speech.edges
        for edge in dict.fromkeys(map(edges.get, features)):
            model = narrow_band.limited(adapted, speech.front_end, edge) if edge else adapted
            alike = {key: frames for key, frames in features.items() if edges.get(key) == edge}
            group = self.evidence(speech, alike, model, supervised)
            yield from zip(
                group, compensation.adapt_each(model, group) if compensation else itertools.repeat(model)
            )
