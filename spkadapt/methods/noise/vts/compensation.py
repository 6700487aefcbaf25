"""Compensating a clean model for each utterance's noise: VTS or PMC, alone or with MLLR (thesis 4.1)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from spkadapt.adapt.adapted import Adapted
from spkadapt.compensate.compensation import Heard
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.speech import Speech
from spkadapt.io.codecs import Posterior
from spkadapt.io.store import stored
from spkadapt.methods.noise.gmm import DiagonalGmm, Reservoir, train_gmm
from spkadapt.methods.noise.vts import mllr as speaker
from spkadapt.methods.noise.vts.environment import Estimator, Fit, Moments, noisy_model
from spkadapt.methods.noise.vts.mismatch import Environment, Gaussians, Mismatch
from spkadapt.methods.noise.vts.pmc import DataDriven, LogNormal
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.model.stats import SpeakerStats

_LEAST_COUNT = 0.02  # Gaussians with less of an utterance cost time and move no estimate.
_MOST_TOGETHER = 64  # Utterances that share a channel prior and a transform; it bounds the memory.
_GMM_FRAMES = 100_000


@stored("vts-options")
@dataclass(frozen=True)
class VtsOptions(Options):
    """How the noise is estimated, and how the model is combined with it."""

    combination: str = option(
        "vts", "Taylor series, log-normal PMC or data-driven PMC.", ("vts", "pmc", "dpmc")
    )
    mllr: str = option(
        "none",
        "A speaker's MLLR transform: of the noisy means ('after'), or of the clean ones ('joint').",
        ("none", "after", "joint"),
    )
    exponent: float = option(
        0.5, "Speech and noise add in this power of the power spectrum; the thesis has 1.", low=0.1, high=2
    )
    gmm_iterations: int = option(
        4, "EM iterations with the small GMM, before any recognition.", low=0, high=100
    )
    passes: int = option(1, "Recognition passes whose posteriors refine the estimates.", low=0, high=20)
    pass_iterations: int = option(2, "M-steps after each of those passes.", low=1, high=100)
    channel_prior: float = option(
        500.0, "Frames that hold an utterance's channel to its speaker's.", low=0, high=1e6
    )
    mllr_prior: float = option(200.0, "Frames that hold the MLLR transform to the identity.", low=1, high=1e9)
    samples: int = option(64, "Data-driven PMC: draws from each Gaussian.", low=1, high=1 << 20)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.mllr == "none" or self.passes, "--mllr needs posteriors, so --passes must be at least 1")
        require(
            self.mllr == "none" or self.combination == "vts",
            "--mllr is estimated through the Taylor series, so it needs --combination=vts",
        )


@stored("vts")
@dataclass(frozen=True, eq=False)
class Vts:
    """A small GMM of clean speech, which finds the noise before any recognition, and the settings."""

    gmm: DiagonalGmm
    options: VtsOptions = field(default_factory=VtsOptions)

    def estimator(self, front_end: FrontEnd) -> Estimator:
        return Estimator(Mismatch(front_end, self.options.exponent), self.gmm, self.options.channel_prior)

    def scorers(self, adapted: Adapted, speech: Speech, heard: list[Heard]) -> Iterator[Scorer]:
        require(
            adapted.transform is None and not adapted.own_scorer,
            "VTS and PMC need plain cepstra, so they cannot follow fMLLR or kernel eigenvoices; "
            "adapt the means or weights, or use --mllr=joint",
        )
        sessions = self.sessions(adapted.model, speech.front_end, heard)
        return (
            GmmScorer(model) for session in sessions for model in session.models(self.options.combination)
        )

    def sessions(self, model: AcousticModel, front_end: FrontEnd, heard: list[Heard]) -> Iterator["Session"]:
        """The final estimates for one speaker's utterances, in order."""
        estimator = self.estimator(front_end)
        for group in groups_of(len(heard)):
            session = Session(model, estimator, self.options, [one.features for one in heard[group]])
            for _ in range(self.options.passes):
                session.maximise(session.expect([one.recognise for one in heard[group]]))
            yield session

    def compensated(
        self, model: AcousticModel, front_end: FrontEnd, environment: Environment
    ) -> AcousticModel:
        """The model in a known environment."""
        mismatch, options = Mismatch(front_end, self.options.exponent), self.options
        clean = mismatch.gaussians(model.means, model.variances)
        return noisy_model(
            model, combiner(mismatch, clean, options.combination, options.samples)(environment)
        )


def groups_of(count: int) -> list[slice]:
    """Runs of nearly equal length, none longer than _MOST_TOGETHER."""
    groups = -(-count // _MOST_TOGETHER)
    return [slice(count * i // groups, count * (i + 1) // groups) for i in range(groups)]


def train_vts(utterances: Iterable[F32], options: VtsOptions, gaussians: int = 64, seed: int = 0) -> Vts:
    """Fit the small GMM to the features of clean speech."""
    sample = Reservoir(_GMM_FRAMES, seed)
    for features in utterances:
        sample.add(features)
    return Vts(train_gmm(sample.rows(), gaussians), options)


class Session:
    """The estimates for some utterances of one speaker: their environments, and one MLLR transform."""

    def __init__(
        self,
        model: AcousticModel,
        estimator: Estimator,
        options: VtsOptions,
        utterances: list[F32],
        environments: list[Environment] | None = None,
        transform: F32 | None = None,
    ) -> None:
        self._model, self._estimator, self._options, self._utterances = model, estimator, options, utterances
        self.clean = estimator.mismatch.gaussians(model.means, model.variances)
        self.environments = environments or estimator.from_gmm(utterances, options.gmm_iterations)
        self.transform = speaker.identity_transform(self.clean) if transform is None else transform

    def _own_clean(self) -> Gaussians:
        return (
            speaker.transformed(self.clean, self.transform) if self._options.mllr == "joint" else self.clean
        )

    def models(self, combination: str) -> Iterator[AcousticModel]:
        """Each utterance's model under the present estimates."""
        combine = combiner(self._estimator.mismatch, self._own_clean(), combination, self._options.samples)
        after = self._options.mllr == "after"
        for noisy in map(combine, self.environments):
            yield noisy_model(self._model, speaker.transformed(noisy, self.transform) if after else noisy)

    def expect(self, recognisers: Sequence[Callable[[Scorer], Posterior]]) -> dict[int, SpeakerStats]:
        """Statistics of the utterances that can be recognised under their present models, by their places."""
        found = {}
        for index, model in enumerate(self.models("vts")):
            scorer, features = GmmScorer(model), self._utterances[index]
            try:
                posteriors = scorer.posteriors(features, recognisers[index](scorer))
            except UtteranceError:  # It keeps the small GMM's estimate, and the last pass will name it.
                continue
            stats = SpeakerStats.gather(model, features, posteriors, _LEAST_COUNT)
            if len(stats.gaussians):
                found[index] = stats
        return found

    def maximise(self, found: dict[int, SpeakerStats]) -> list[Fit]:
        """M-steps for the utterances that have statistics."""
        options, estimator = self._options, self._estimator
        moments = {index: Moments.of_stats(estimator.mismatch, stats) for index, stats in found.items()}

        def expand() -> list[Fit]:
            clean = self._own_clean()
            return [
                Fit.of(estimator.mismatch, own, clean.take(own.gaussians), self.environments[index])
                for index, own in moments.items()
            ]

        fits = expand()
        for _ in range(options.pass_iterations if fits else 0):
            fits = estimator.improve(fits)
            for index, fit in zip(found, fits):
                self.environments[index] = fit.environment
            if options.mllr == "joint":
                self.transform = speaker.mllr_of_clean_means(
                    self.clean, fits, self.transform, options.mllr_prior
                )
                fits = expand()
        if options.mllr == "after" and fits:
            self.transform = speaker.mllr_of_noisy_means(self.clean, fits, options.mllr_prior)
        return fits


def combiner(
    mismatch: Mismatch, clean: Gaussians, combination: str, samples: int
) -> Callable[[Environment], Gaussians]:
    if combination == "pmc":
        return LogNormal(mismatch, clean)
    return DataDriven(mismatch, clean, samples) if combination == "dpmc" else partial(mismatch.expand, clean)
