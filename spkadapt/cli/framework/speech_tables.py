"""Reading tables speaker by speaker, for the commands that train and estimate from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import read_spk2utt, speaker_models
from spkadapt.core.arrays import Array
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import Result, map_ordered
from spkadapt.io.kaldi.blocks import MATRIX_BLOCKS, POSTERIOR_BLOCKS
from spkadapt.io.kaldi.codecs import Codec, Posterior
from spkadapt.io.kaldi.gaussian_posteriors import GAUSS_POST
from spkadapt.io.kaldi.tables import read_table
from spkadapt.io.store.container import stored_codec
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.gauss_post import entry_posteriors
from spkadapt.model.stats import SpeakerStats

_Parts = list[tuple[Array, Posterior]]  # A speaker's utterances: features, and posteriors of pdfs or entries.
SPEAKER_STATS = stored_codec(SpeakerStats)


@dataclass(frozen=True)
class SpeechTables:
    """Features and posteriors, and the `adapt` tables of earlier methods, which are keyed like the output.

    Without `spk2utt`, each utterance is its own speaker. With `of_gaussians`, the posteriors are Kaldi's
    GaussPost. With `every_speaker`, one who has no usable speech gets evidence of no frames.
    """

    features: str
    posteriors: str
    spk2utt: str | None
    adapt: Sequence[str] = ()
    of_gaussians: bool = False
    every_speaker: bool = False

    def map(
        self, job: Job, model: AcousticModel, work: Callable[[Adapted, Evidence], Result]
    ) -> Iterator[tuple[str, Result]]:
        """Each speaker's result of `work`, on the job's threads."""

        def estimate(speech: tuple[str, Adapted, _Parts]) -> tuple[str, Result]:
            speaker, adapted, parts = speech
            features = np.concatenate([np.zeros((0, model.dim)), *(part[0] for part in parts)], dtype="f4")
            joined = Posterior.join([part[1] for part in parts])
            evidence = Evidence(features, joined)
            if self.of_gaussians:
                states = replace(joined, labels=model.entry_pdfs[joined.labels])
                evidence = Evidence(features, states, entries=joined.labels)
            return speaker, work(adapted, evidence)

        return map_ordered(estimate, self._speakers(job, model), job.threads)

    def _speakers(self, job: Job, model: AcousticModel) -> Iterator[tuple[str, Adapted, _Parts]]:
        codec: Codec[Any] = GAUSS_POST if self.of_gaussians else POSTERIOR_BLOCKS
        posteriors = job.lookup(self.posteriors, codec)
        model_for = speaker_models(job, model, self.adapt, None)

        def read(speaker: str, key: str, features: Array) -> tuple[Array, Posterior]:
            model.check_features(features)
            model_for(speaker)
            posterior = posteriors[key]
            if (frames := posterior.num_frames) != len(features):
                raise UtteranceError(f"it has {len(features)} frames, but its posteriors have {frames}")
            if (posterior.weights < 0).any():
                raise UtteranceError("its posteriors are negative")
            if self.of_gaussians:
                return features, entry_posteriors(model, posterior)
            return features, model.transitions.state_posteriors(posterior)

        if (speakers := read_spk2utt(self.spk2utt)) is None:
            utterances = read_table(self.features, MATRIX_BLOCKS)
            for key, part in job.tally.run(lambda key, features: read(key, key, features), utterances):
                yield key, model_for(key), [part]
            return
        table = job.lookup(self.features, MATRIX_BLOCKS)
        for speaker, keys in speakers.items():
            spoken = [(key, speaker) for key in keys]
            usable = job.tally.run(lambda key, name: read(name, key, table[key]), spoken)
            if (parts := [part for _, part in usable]) or self.every_speaker:
                yield speaker, model_for(speaker), parts


def map_stats(
    job: Job,
    model: AcousticModel,
    source: str,
    adapt: Sequence[str],
    work: Callable[[Adapted, SpeakerStats], Result],
) -> Iterator[tuple[str, Result]]:
    """Each speaker's result of `work`, from a table of statistics."""

    def checked(_speaker: str, stats: SpeakerStats, adapted: Adapted) -> Result:
        stats.check(adapted.model)
        return work(adapted, stats)

    return job.run_joined(checked, read_table(source, SPEAKER_STATS), speaker_models(job, model, adapt, None))
