"""Reading features and posteriors speaker by speaker, for the commands that estimate from frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.cli.framework.flags import Function
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import ADAPT, SPK2UTT, read_spk2utt, speaker_models
from spkadapt.core.arrays import Array
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.io.codecs import MATRIX, POSTERIOR, Posterior
from spkadapt.io.tables import read_table
from spkadapt.model.acoustic import AcousticModel

Result = TypeVar("Result")


def by_speaker(function: Function) -> Function:
    return SPK2UTT(ADAPT(function))


@dataclass(frozen=True)
class SpeechTables:
    """Without `spk2utt`, each utterance is its own speaker. Tables of `adapt` are keyed like the output."""

    features: str
    posteriors: str
    spk2utt: str | None
    adapt: Sequence[str]

    def map(
        self, job: Job, model: AcousticModel, work: Callable[[str, Adapted, Evidence], Result]
    ) -> Iterator[tuple[str, Result]]:
        def one(found: tuple[str, Adapted, list[tuple[Array, Posterior]]]) -> tuple[str, Result]:
            speaker, adapted, parts = found
            evidence = Evidence(
                np.concatenate([part[0] for part in parts], dtype="f4"),
                Posterior.join([part[1] for part in parts]),
            )
            return speaker, work(speaker, adapted, evidence)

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
            found = job.tally.run(
                lambda key, name: read(name, key, table[key]), ((key, speaker) for key in keys)
            )
            if parts := [part for _, part in found]:
                yield speaker, model_for(speaker), parts
