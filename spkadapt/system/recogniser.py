"""Aligning and decoding one speaker's utterances with a system."""

import functools
import itertools
from collections.abc import Container
from dataclasses import dataclass

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.core.arrays import F32, F64
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.speech import Speech
from spkadapt.io.codecs import Posterior
from spkadapt.io.lattice import Lattice
from spkadapt.model.scoring import Scorer
from spkadapt.search.align import RECIPE_ALIGNMENT, align
from spkadapt.search.confidence import word_confidences
from spkadapt.search.decoder import BestPath
from spkadapt.search.lattices import decode_lattice, decode_path
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, frame_posteriors, lattice_best_path
from spkadapt.system.system import System


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An utterance's best path, and the lattice with its arcs' costs if one was asked for."""

    path: BestPath
    lattice: tuple[Lattice, F64] | None = None

    def confidences(self) -> list[float]:
        """Each word's posterior in the lattice, or 1 without one."""
        return word_confidences(*self.lattice).tolist() if self.lattice else [1.0] * len(self.path.words)

    def posterior(self, of_all_paths: bool) -> Posterior:
        """Each frame's posteriors of transition-ids: over the lattice, or of the best path alone."""
        return (
            frame_posteriors(*self.lattice)
            if self.lattice and of_all_paths
            else Posterior.certain(self.path.alignment)
        )


class Recogniser:
    """Aligns and decodes with one system. Threads may share it."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.transitions = system.acoustics.model.transitions

    def recognise(
        self, scorer: Scorer, features: F32, words: list[str] | None = None, lattice: bool = False
    ) -> Hypothesis:
        """Align to `words` if they are given; otherwise decode."""
        if words is not None:
            transcript = self.system.graph_compiler.compile(self.system.lang.word_ids(words))
            graph = SearchGraph(transcript, self.transitions)
            return Hypothesis(align(graph, scorer, features, RECIPE_ALIGNMENT))
        graph, search = self.system.search_graph, self.system.settings.search
        if not lattice:
            return Hypothesis(decode_path(graph, scorer, features, search))
        return self.from_lattice(decode_lattice(graph, scorer, features, search))

    def from_lattice(self, lattice: Lattice) -> Hypothesis:
        """The best path of a lattice, under the system's acoustic scale."""
        costs = arc_costs(lattice, self.system.settings.search.acoustic_scale)
        return Hypothesis(lattice_best_path(lattice, costs), (lattice, costs))

    def evidence(self, speech: Speech, adapted: Adapted, supervised: bool) -> list[UtteranceEvidence]:
        """A speaker's utterances as a noise method takes them. `supervised` aligns those that have words."""

        def states(key: str, features: F32, scorer: Scorer) -> Posterior:
            hypothesis = self.recognise(
                scorer, features, speech.utterances[key].words if supervised else None
            )
            return self.transitions.state_posteriors(hypothesis.posterior(False))

        transformed = (
            (key, adapted.features(frames)) for key, frames in speech.features(adapted.warp).items()
        )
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
    ) -> dict[str, Hypothesis]:
        """Recognise a speaker's utterances, or some of them, under any noise method of the system."""
        utterances = [
            one for one in self.evidence(speech, adapted, supervised) if keys is None or one.key in keys
        ]
        compensation = self.system.compensation
        models = compensation.adapt_each(adapted, utterances) if compensation else itertools.repeat(adapted)

        def work(pair: tuple[UtteranceEvidence, Adapted]) -> Hypothesis | None:
            utterance, model = pair
            words = speech.utterances[utterance.key].words if supervised else None
            try:
                return self.recognise(model.scorer, utterance.features, words, lattice)
            except UtteranceError as error:
                tally.skip(utterance.key, error)
                return None

        hypotheses = map_ordered(work, zip(utterances, models), threads)
        return {
            utterance.key: hypothesis for utterance, hypothesis in zip(utterances, hypotheses) if hypothesis
        }
