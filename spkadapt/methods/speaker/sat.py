"""Speaker adaptive training (SAT) with fMLLR (CMLLR) and speakers' own weights (NMF paper, Algorithm 1)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage
from spkadapt.core.arrays import F32, I64
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.fmllr import Fmllr, FmllrStats
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import ModelStats
from spkadapt.train.adaptive import one_gaussian_a_state, regrown, rewind
from spkadapt.train.em import Acoustics, add_speaker, log_pass, realign, smoothed_update
from spkadapt.train.mmi import MmiOptions, train_mmi
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import Workers, task

_TRANSFORM_PASSES = (0, 2, 5, 9)


@stored("sat")
@dataclass(frozen=True)
class Sat(Method):
    """Switches to the model trained with fMLLR, and its common transform."""

    changes = Part.MODEL | Part.FEATURES
    needs = Input.MODEL
    basis_type = Canonical
    normaliser = Fmllr()

    def start(self, adapted: Adapted, basis: Canonical) -> Adapted:
        """The adaptively trained model."""
        return basis.replacing(adapted)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Canonical) -> Estimate:
        """It has no parameters: later methods fit the speaker."""
        return Estimate(np.zeros(0, np.float32), 0.0, evidence.frames)

    def apply(self, adapted: Adapted, basis: Canonical, parameters: Any) -> Adapted:
        """Change nothing: `start` has already switched the model."""
        return adapted


@stored("entry-counts")
@dataclass(frozen=True, eq=False)
class _EntryCounts:
    """A training speaker's occupancy of the entries that the speaker used."""

    entries: I64
    counts: F32


@dataclass(frozen=True)
class SatTrainer(Trainer):
    """Trains a model on features under each speaker's transform."""

    exchanges = (_EntryCounts, FmllrStats)
    command = Usage("train-sat", "Train a model with each speaker's fMLLR and weights, for the method 'sat'.")

    regrow: bool = option(
        True, "First retrain the Gaussians on transformed features, starting from one per state."
    )
    outer_iters: int = option(1, "Times that the speakers' transforms and weights are then estimated.", low=1)
    inner_iters: int = option(2, "Passes of re-estimation after each.", low=1)
    speaker_weight_tau: float = option(
        200.0, "Frames that a state's shared weights are worth against a speaker's own; 0 shares them.", low=0
    )
    variance_prior: float = option(
        10.0, "Frames of its state's average variance added to each Gaussian.", low=0
    )
    weight_prior: float = option(300.0, "Frames of its first weights added to each state.", low=0)
    fmllr_min_count: float = option(500.0, "Frames that a speaker's full transform needs.", low=0)
    silence_weight: float = option(0.0, "Weight of silence frames in the transforms.", low=0, high=1)
    mmi_iters: int = option(0, "Passes of boosted MMI at the end, which first decodes the speakers.", low=0)
    mmi_boost: float = option(0.1, "MMI's boosting factor, for each frame of a wrong phone.", low=0)
    mmi_tau: float = option(100.0, "Frames that a Gaussian's last value is worth in a pass of MMI.", low=0)

    def is_complete(self, basis: Canonical) -> bool:
        """Kaldi's SAT model comes without a common transform."""
        return basis.common is not None

    def train(self, training: Training) -> Trained:
        """The model, unless there is one to complete, and then the transform that suits all speakers."""
        workers, front_end = training.workers, training.acoustics.front_end
        if training.basis:
            model = training.basis.model
            self._settle_transforms(workers, front_end, model)
        else:
            model = self.fit_model(workers, training.acoustics)[0]
        stats = workers.total(_common_stats, front_end, model, self.silence_weight)
        if self.mmi_iters:
            acoustics = replace(training.acoustics, model=model)
            self.align_as_unseen(workers, acoustics)
            model = train_mmi(workers, acoustics, MmiOptions(self.mmi_iters, self.mmi_boost, self.mmi_tau))
        return Trained(Canonical(model, self._fmllr.update(stats).parameters))

    def _settle_transforms(self, workers: Workers, front_end: FrontEnd, model: AcousticModel) -> None:
        for _ in range(2):
            workers.run(_estimate_transforms, front_end, model, self._fmllr, 0.0)

    def align_as_unseen(self, workers: Workers, acoustics: Acoustics) -> None:
        """Adapt and align the training speakers as unseen ones would be, with the shared weights."""
        workers.run(rewind)
        self._settle_transforms(workers, acoustics.front_end, acoustics.model)
        realign(workers, acoustics)

    @property
    def _fmllr(self) -> Fmllr:
        return Fmllr(self.silence_weight, fmllr_min_count=self.fmllr_min_count)

    def regrown_model(self, workers: Workers, acoustics: Acoustics) -> AcousticModel:
        """Gaussians grown from one a state, under the speakers' transforms."""

        def transform(number: int, growing: Acoustics) -> Acoustics:
            if number in _TRANSFORM_PASSES:
                workers.run(_estimate_transforms, acoustics.front_end, growing.model, self._fmllr, 0.0)
            return growing

        return regrown(workers, acoustics, one_gaussian_a_state(workers, acoustics), transform)

    def fit_model(self, workers: Workers, acoustics: Acoustics) -> tuple[AcousticModel, list[float]]:
        """Algorithm 1's nested loop. Also returns each pass's log-likelihood a frame, Jacobians included."""
        front_end, model, tau, history = acoustics.front_end, acoustics.model, self.speaker_weight_tau, []
        if self.regrow:
            model = self.regrown_model(workers, acoustics)
        prior_counts = max(self.weight_prior, 1e-6) * model.weights
        for outer in range(self.outer_iters):
            workers.run(_estimate_transforms, front_end, model, self._fmllr, tau)  # Step 2.
            for inner in range(self.inner_iters):  # Step 3, with eq. 19 and 20.
                if inner == 1 and outer + 1 < self.outer_iters:
                    realign(workers, replace(acoustics, model=model))
                stats = workers.total(_accumulate, front_end, model, tau)
                history.append(stats.log_likelihood / stats.frames)
                log_pass(len(history), stats, model)
                model = smoothed_update(model, stats, self.variance_prior, prior_counts)
        return model, history


def _speakers_model(speaker: Speaker, base: Adapted, tau: float) -> Adapted:
    """The model under the speaker's transform and weights."""
    adapted, occupancy = speaker.adapted(base), speaker.state.notes
    if not tau or occupancy is None:
        return adapted
    counts = np.bincount(occupancy.entries, occupancy.counts, len(base.model.weights))
    return adapted.with_weights(base.model.normalised(counts + tau * base.model.weights))


@task
def _estimate_transforms(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, fmllr: Fmllr, tau: float
) -> None:
    base = Adapted.of(model)
    for speaker in aligned(speakers):
        evidence, adapted = speaker.evidence(front_end, model), _speakers_model(speaker, base, tau)
        estimate = fmllr.estimate(adapted, evidence.weighting_silence(fmllr.silence_weight), None)
        adapted = adapted.with_transform(estimate.parameters)
        speaker.state.transform = adapted.transform
        if tau:
            counts = evidence.entry_counts(adapted).astype(np.float32)
            speaker.state.notes = _EntryCounts(np.flatnonzero(counts), counts[counts != 0])


@task
def _accumulate(speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, tau: float) -> ModelStats:
    stats, base = ModelStats.empty(model), Adapted.of(model)
    for speaker in aligned(speakers):
        add_speaker(stats, speaker, front_end, _speakers_model(speaker, base, tau))
        if speaker.state.transform is not None:
            jacobian = float(np.linalg.slogdet(speaker.state.transform[:, :-1])[1])
            stats.log_likelihood += jacobian * np.count_nonzero(speaker.state.alignment)
    return stats


@task
def _common_stats(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, silence_weight: float
) -> FmllrStats:
    """Statistics of untransformed frames, shared among Gaussians as each speaker's transform has them."""
    base, dim = Adapted.of(model), model.dim
    total = FmllrStats(0.0, np.zeros((dim, dim + 1)), np.zeros((dim, dim + 1, dim + 1)))
    for speaker in aligned(speakers):
        evidence = replace(speaker.evidence(front_end, model), guide=speaker.adapted(base))
        total += FmllrStats.gather(base, evidence.weighting_silence(silence_weight))
    return total


_PAPERS = SatTrainer(regrow=False, outer_iters=3, inner_iters=3, speaker_weight_tau=10.0)
ENTRIES = (Entry("sat", Sat(), SatTrainer()), Entry("sat-paper", Sat(), _PAPERS))
