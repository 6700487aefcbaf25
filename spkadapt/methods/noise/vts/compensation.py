"""VTS and PMC noise compensation of a clean model, by utterance, alone or with MLLR (thesis 4.1)."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Input, Method, Part, Usage
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.kaldi.codecs import MATRIX, Codec
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.gmm import DiagonalGmm
from spkadapt.methods.noise.vts import mllr
from spkadapt.methods.noise.vts.environment import Moments, NoiseEstimator, NoiseFit
from spkadapt.methods.noise.vts.mismatch import Environment, Gaussians, Mismatch
from spkadapt.methods.noise.vts.pmc import DataDriven, LogNormal
from spkadapt.model.stats import SpeakerStats

_LEAST_COUNT = 0.02  # Gaussians with less of an utterance cost time and move no estimate.
_MOST_TOGETHER = 64  # Utterances that share a channel prior and a transform; it bounds the memory.
_mismatch_of = functools.lru_cache(4)(Mismatch)


@stored("noise-estimate")
@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """An utterance's environment, and its speaker's MLLR transform (blocks x statics x statics + 1)."""

    environment: Environment
    transform: F32 | None = None


@stored("vts-options")
@dataclass(frozen=True)
class Vts(Method):
    """Estimates each utterance's noise and channel, and combines the model with them.

    Its basis is a small GMM of clean speech, which finds the noise before any recognition.
    """

    title = "VTS or PMC"
    changes = Part.GAUSSIANS
    needs = Input.UTTERANCES
    asks = Capability.SPECTRA
    basis_type = DiagonalGmm
    codec = Codec(
        lambda reader: NoiseEstimate(Environment.of_matrix(MATRIX.parse(reader))),
        lambda estimate, binary: MATRIX.format(estimate.environment.matrix, binary),
    )
    estimator = Usage(
        "vts-est",
        """Estimate each utterance's noise and channel with a VTS system.

        A matrix has a row for the channel, one for the noise's mean, and one for its variances in the
        statics and each derivative. They are in the system's features, so after its mean normalisation.
        """,
    )
    applier = Usage(
        "vts-apply",
        "Write the model for one utterance's noise, from vts-est, as a Kaldi model.",
        options=("combination", "samples"),
    )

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

    def objection(self, earlier: Part) -> str:
        """The mismatch function holds only for the cepstra themselves."""
        if Part.FEATURES in earlier:
            return (
                "the mismatch function needs plain cepstra; adapt the means or weights, or use --mllr=joint"
            )
        return super().objection(earlier)

    def noise_only(self) -> Self:
        """These settings without MLLR."""
        return replace(self, mllr="none")

    def estimate_each(
        self, adapted: Adapted, utterances: Sequence[UtteranceEvidence], basis: DiagonalGmm
    ) -> Iterator[NoiseEstimate]:
        """EM with the small GMM, and then with the posteriors of each recognition pass."""
        for group in groups_of(len(utterances)):
            session = Session(self, adapted, basis, utterances[group])
            for _ in range(self.passes):
                session.maximise(session.expect())
            yield from session.estimates()

    def apply(self, adapted: Adapted, basis: DiagonalGmm, parameters: NoiseEstimate) -> Adapted:
        """The noisy Gaussians (eq. 4.5 to 4.11), with MLLR before (4.13) or after (4.12) the combination."""
        mismatch, transform = _mismatch_of(adapted.front_end, self.exponent), parameters.transform
        clean = mismatch.gaussians(adapted.model.means, adapted.model.variances)
        if self.mllr == "joint" and transform is not None:
            clean = mllr.transformed(clean, transform)
        noisy = combiner(mismatch, clean, self.combination, self.samples)(parameters.environment)
        if self.mllr == "after" and transform is not None:
            noisy = mllr.transformed(noisy, transform)
        means, variances = noisy.rows()
        return adapted.with_gaussians(means, np.maximum(variances, np.float32(1e-6)))


def groups_of(count: int) -> list[slice]:
    """Runs of nearly equal length, none longer than _MOST_TOGETHER."""
    groups = -(-count // _MOST_TOGETHER)
    return [slice(count * i // groups, count * (i + 1) // groups) for i in range(groups)]


class Session:
    """EM over some utterances of one speaker, for their environments and one MLLR transform."""

    def __init__(
        self,
        method: Vts,
        adapted: Adapted,
        gmm: DiagonalGmm,
        utterances: Sequence[UtteranceEvidence],
        start: Sequence[NoiseEstimate] = (),
    ) -> None:
        self._method, self._adapted, self._gmm, self._utterances = method, adapted, gmm, utterances
        mismatch = _mismatch_of(adapted.front_end, method.exponent)
        self.estimator = NoiseEstimator(mismatch, gmm, method.channel_prior)
        self.clean = mismatch.gaussians(adapted.model.means, adapted.model.variances)
        self._environments = [estimate.environment for estimate in start] or self.estimator.from_gmm(
            [utterance.features for utterance in utterances], method.gmm_iterations
        )
        earlier = start[0].transform if start else None
        self.transform = mllr.identity_transform(self.clean) if earlier is None else earlier

    def estimates(self) -> list[NoiseEstimate]:
        """Each utterance's present estimate."""
        return [NoiseEstimate(environment, self.transform) for environment in self._environments]

    def expect(self) -> dict[int, SpeakerStats]:
        """Statistics of the utterances that can be recognised under their present models, by their places."""
        taylor, by_place = replace(self._method, combination="vts"), {}
        for place, (utterance, estimate) in enumerate(zip(self._utterances, self.estimates())):
            gmm = taylor.apply(self._adapted, self._gmm, estimate).gmm
            try:
                posteriors = gmm.posteriors(utterance.features, utterance.recognise(gmm))
            except UtteranceError:  # It keeps the small GMM's estimate, and the last pass will name it.
                continue
            stats = SpeakerStats.gather(gmm.model, utterance.features, posteriors, _LEAST_COUNT)
            if len(stats.gaussians):
                by_place[place] = stats
        return by_place

    def maximise(self, by_place: dict[int, SpeakerStats]) -> list[NoiseFit]:
        """M-steps for the utterances that have statistics."""
        method, mismatch = self._method, self.estimator.mismatch
        all_moments = {place: Moments.of_stats(mismatch, stats) for place, stats in by_place.items()}

        def expand() -> list[NoiseFit]:
            clean = mllr.transformed(self.clean, self.transform) if method.mllr == "joint" else self.clean
            return [
                NoiseFit.of(mismatch, moments, clean.take(moments.gaussians), self._environments[place])
                for place, moments in all_moments.items()
            ]

        fits = expand()
        for _ in range(method.pass_iterations if fits else 0):
            fits = self.estimator.improve(fits)
            for place, fit in zip(by_place, fits):
                self._environments[place] = fit.environment
            if method.mllr == "joint":
                self.transform = mllr.mllr_of_clean_means(self.clean, fits, self.transform, method.mllr_prior)
                fits = expand()
        if method.mllr == "after" and fits:
            self.transform = mllr.mllr_of_noisy_means(self.clean, fits, method.mllr_prior)
        return fits


def combiner(
    mismatch: Mismatch, clean: Gaussians, combination: str, samples: int
) -> Callable[[Environment], Gaussians]:
    """The function from an environment to the noisy form of these Gaussians."""
    if combination == "pmc":
        return LogNormal(mismatch, clean)
    if combination == "dpmc":
        return DataDriven(mismatch, clean, samples)
    return functools.partial(mismatch.expand, clean)
