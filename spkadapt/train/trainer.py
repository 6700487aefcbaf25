"""The training side of the contract: how a method gets its basis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Input, Method, Part, Usage
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.source import Capability
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.em import Acoustics
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task


@dataclass(frozen=True, eq=False)
class Training:
    """What a trainer is given.

    `acoustics` has the model that the `earlier` methods leave, and `basis` is one to refine or complete.
    For a method of a chain, the speakers come aligned, and warped as the chain starts. `directory` holds
    their data.
    """

    workers: Workers
    acoustics: Acoustics
    earlier: Chain
    method: Any
    basis: Any = None
    directory: Path = Path()


@dataclass(frozen=True, eq=False)
class Trained:
    """A basis, and words for the command's last line. A noise method may give the system a new model."""

    basis: Any
    model: AcousticModel | None = None
    remark: str = ""


@dataclass(frozen=True)
class Trainer(Options):
    """The settings for training a method's basis, and the training."""

    needs: ClassVar[Input] = Input.AUDIO
    needs_text: ClassVar[bool] = True
    refines: ClassVar[type[Method] | None] = None  # The method that the system must carry already.
    exchanges: ClassVar[tuple[type, ...]] = ()  # Stored classes that its passes take, keep or return.
    is_compact: ClassVar[bool] = False  # Whether 16 bits a number are enough for its basis.
    command: ClassVar[Usage | None] = None

    def train(self, training: Training) -> Trained:
        """Make the basis."""
        raise NotImplementedError

    def is_complete(self, basis: Any) -> bool:
        """False for a basis from elsewhere that `train` must finish before others are learnt on it."""
        return True


@dataclass(frozen=True)
class Learner(Trainer):
    """A trainer that needs only a summary of each speaker, and so works from Kaldi's tables too.

    A subclass writes `learn`, and `from_stats` or `summarise` as its `needs` calls for.
    """

    needs: ClassVar[Input] = Input.STATS
    audio_options: ClassVar[tuple[str, ...]] = ("silence_weight", "perturbation")  # Tables leave no choice.

    silence_weight: float = option(0.0, "Weight of silence frames.", low=0, high=1)
    perturbation: float = option(
        0.0,
        "With under 200 speakers, also learn from copies that are warped up and down by this share, "
        "if the features can be.",
        low=0,
        high=0.3,
    )

    def preceding(self, steps: list[Step]) -> list[Step]:
        """What is fitted to a training speaker before the summary, given the chain's earlier steps."""
        return steps

    def from_stats(self, model: AcousticModel, stats: SpeakerStats) -> Any:
        """What `learn` needs of one speaker's statistics."""
        raise NotImplementedError

    def summarise(self, adapted: Adapted, evidence: Evidence) -> Any:
        """What `learn` needs of one speaker, to whom earlier methods have been applied."""
        return self.from_stats(adapted.model, evidence.stats(adapted, least=1e-2))

    def summarise_after(self, base: Adapted, steps: Sequence[Step], evidence: Evidence) -> Any:
        """Fit these steps to a speaker, whose front end is fitted already, and summarise the rest."""
        fitted = [step for step in steps if Part.FRONT_END in step.method.changes]
        chain = Chain(Chain(base, fitted).start(), steps[len(fitted) :])
        passes = max((step.method.passes_to_settle for step in steps), default=1)
        adapted = chain.fit(evidence, passes).adapted
        return self.summarise(adapted, evidence.weighting_silence(self.silence_weight))

    def learn(
        self, model: AcousticModel, summaries: Iterable[Any], silence_phones: list[int], threads: int = 1
    ) -> Any:
        """The basis, from all speakers' summaries."""
        raise NotImplementedError

    def train(self, training: Training) -> Trained:
        """Summarise each speaker, and learn."""
        workers, acoustics, earlier = training.workers, training.acoustics, training.earlier
        front_end, summaries = acoustics.front_end, {}
        if self.needs is not Input.MODEL:
            # With many real speakers, copies would add little but memory.
            warpable = Capability.WARP in front_end.source.capabilities and not front_end.source.is_costly
            share = self.perturbation if warpable and len(workers.data.by_speaker()) < 200 else 0.0
            steps, warps = self.preceding(list(earlier.steps)), sorted({1 - share, 1.0, 1 + share})
            summaries = workers.by_speaker(_summarise, front_end, earlier.base.model, steps, self, warps)
        silence = workers.lang.silence_phones
        return Trained(self.learn(acoustics.model, summaries.values(), silence, workers.threads))


@task
def _summarise(
    speakers: list[Speaker],
    front_end: FrontEnd,
    model: AcousticModel,
    steps: list[Step],
    learner: Learner,
    warps: list[float],
) -> dict[str, Any]:
    base, summaries = Adapted.of(model, front_end), {}
    for speaker in aligned(speakers):
        original = speaker.evidence(front_end, model)
        for factor in warps:
            evidence = original
            if factor != 1:
                warped = speaker.features_at(front_end, speaker.state.warp * factor)
                evidence = replace(original, features=warped)
            summaries[f"{speaker.name}@{factor:g}"] = learner.summarise_after(base, steps, evidence)
        speaker.speech(front_end).forget_analyses()
    return summaries
