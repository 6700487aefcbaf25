"""Aligning and decoding one speaker's utterances with a system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.compensate.compensation import Heard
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
from spkadapt.search.decoder import BestPath, best_path
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, frame_posteriors, lattice_best_path
from spkadapt.system.system import System


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An utterance's best path, and the lattice with its arcs' costs if one was asked for."""

    path: BestPath
    lattice: tuple[Lattice, F64] | None = None

    def confidences(self) -> list[float]:
        return word_confidences(*self.lattice).tolist() if self.lattice else [1.0] * len(self.path.words)

    def posterior(self, of_all_paths: bool) -> Posterior:
        """Of transition-ids."""
        return (
            frame_posteriors(*self.lattice)
            if self.lattice and of_all_paths
            else Posterior.certain(self.path.alignment)
        )


class Recogniser:
    """Threads may share one."""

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
            return Hypothesis(best_path(graph, scorer, features, search))
        return self.from_lattice(decode_lattice(graph, scorer, features, search))

    def from_lattice(self, lattice: Lattice) -> Hypothesis:
        costs = arc_costs(lattice, self.system.settings.search.acoustic_scale)
        return Hypothesis(lattice_best_path(lattice, costs), (lattice, costs))

    def listen(
        self,
        speech: Speech,
        adapted: Adapted,
        tally: Tally,
        supervised: bool = False,
        lattice: bool = False,
        threads: int = 1,
        keys: list[str] | None = None,
    ) -> dict[str, Hypothesis]:
        """Recognise a speaker's utterances, or some of them. `supervised` aligns those that have words."""
        warped = speech.features(adapted.warp)
        features = {
            key: adapted.features(warped[key]) for key in (warped if keys is None else keys) if key in warped
        }
        words = {key: speech.utterances[key].words if supervised else None for key in features}

        def work(pair: tuple[str, Scorer]) -> Hypothesis | None:
            key, scorer = pair
            try:
                return self.recognise(scorer, features[key], words[key], lattice)
            except UtteranceError as error:
                tally.skip(key, error)
                return None

        found = map_ordered(work, zip(features, self._scorers(speech, adapted, features, words)), threads)
        return {key: hypothesis for key, hypothesis in zip(features, found) if hypothesis}

    def _scorers(
        self, speech: Speech, adapted: Adapted, features: dict[str, F32], words: dict[str, list[str] | None]
    ) -> Iterator[Scorer]:
        if self.system.compensation is None:
            return (adapted.scorer for _ in features)

        def states_of(key: str) -> Callable[[Scorer], Posterior]:
            def recognise(scorer: Scorer) -> Posterior:
                try:
                    found = self.recognise(scorer, features[key], words[key]).posterior(False)
                except UtteranceError:  # It is named when the compensated pass fails too.
                    return replace(Posterior.join([]), num_frames=len(features[key]))
                return self.transitions.state_posteriors(found)

            return recognise

        heard = [Heard(key, own, states_of(key)) for key, own in features.items()]
        return self.system.compensation.scorers(adapted, speech, heard)
