"""Reading tables speaker by speaker, for the commands that train and estimate from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import read_spk2utt, speaker_models
from spkadapt.core.arrays import Array
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.io.codecs import MATRIX, POSTERIOR, Posterior
from spkadapt.io.store import stored_codec
from spkadapt.io.tables import read_table
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats

Result = TypeVar("Result")
SPEAKER_STATS = stored_codec(SpeakerStats)


@dataclass(frozen=True)
class SpeechTables:
    """Features and posteriors, and the `adapt` tables of earlier methods, which are keyed like the output.

    Without `spk2utt`, each utterance is its own speaker.
    """

    features: str
    posteriors: str
    spk2utt: str | None
    adapt: Sequence[str]

    def map(
        self, job: Job, model: AcousticModel, work: Callable[[Adapted, Evidence], Result]
    ) -> Iterator[tuple[str, Result]]:
        """Each speaker's result of `work`, on the job's threads."""

        def one(speech: tuple[str, Adapted, list[tuple[Array, Posterior]]]) -> tuple[str, Result]:
            speaker, adapted, parts = speech
            evidence = Evidence(
                np.concatenate([part[0] for part in parts], dtype="f4"),
                Posterior.join([part[1] for part in parts]),
            )
            return speaker, work(adapted, evidence)

        return map_ordered(one, self._speakers(job, model), job.threads)

    def _speakers(
        self, job: Job, model: AcousticModel
    ) -> Iterator[tuple[str, Adapted, list[tuple[Array, Posterior]]]]:
        posteriors, model_for = (
            job.lookup(self.posteriors, POSTERIOR),
            speaker_models(job, model, self.adapt, None),
        )

        def read(speaker: str, key: str, features: Array) -> tuple[Array, Posterior]:
            model.check_features(features)
            model_for(speaker)
            if (posterior := posteriors[key]).num_frames != len(features):
                raise UtteranceError(
                    f"it has {len(features)} frames, but its posteriors have {posterior.num_frames}"
                )
            if (posterior.weights < 0).any():
                raise UtteranceError("its posteriors are negative")
            return features, model.transitions.state_posteriors(posterior)

        if (speakers := read_spk2utt(self.spk2utt)) is None:
            for key, part in job.tally.run(
                lambda key, x: read(key, key, x), read_table(self.features, MATRIX)
            ):
                yield key, model_for(key), [part]
            return
        table = job.lookup(self.features, MATRIX)
        for speaker, keys in speakers.items():
            usable = job.tally.run(
                lambda key, name: read(name, key, table[key]), ((key, speaker) for key in keys)
            )
            if parts := [part for _, part in usable]:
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
