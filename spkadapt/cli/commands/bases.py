"""Commands that learn a method's basis from training speakers' tables. learn-bases does so for a system."""

from collections.abc import Sequence
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Learner
from spkadapt.cli.commands.adaptation import SPEAKER_STATS
from spkadapt.cli.framework.command import Command, command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import ADAPT, speaker_models
from spkadapt.cli.framework.speech_tables import SpeechTables, by_speaker
from spkadapt.io.store import save
from spkadapt.io.tables import read_table
from spkadapt.io.text import parse_number
from spkadapt.methods.speaker.basis_fmllr import FmllrBasisLearner
from spkadapt.methods.speaker.eigenvoice.training import EigenvoiceLearner
from spkadapt.methods.speaker.kernel_eigenvoice.references import ReferenceLearner
from spkadapt.methods.speaker.mllr.regression import RegressionTreeLearner
from spkadapt.methods.speaker.nmf.weights import NmfLearner
from spkadapt.model.files import read_model
from spkadapt.model.stats import SpeakerStats

STAGE = "adaptation"
_FROM_AUDIO = ("silence_weight", "perturbation", "count_iters")
_SILENCE = flag(
    "silence-phones", "", "Phones of silence, as in lang/phones/silence.csl.", metavar="ID:ID:..."
)


def _phones(listed: str) -> list[int]:
    return [parse_number(int, phone, "--silence-phones") for phone in listed.split(":") if phone]


def _trainer(name: str, basis: str, kind: type[Learner], summary: str) -> Command:
    """A command that learns one basis from speaker statistics."""

    def train(
        job: Job,
        model_file: str,
        source: str,
        target: str,
        learner: Learner,
        silence_phones: str,
        adapt: Sequence[str],
    ) -> None:
        model = read_model(model_file)

        def summarise(_speaker: str, stats: SpeakerStats, adapted: Adapted) -> Any:
            stats.check(model)
            return learner.from_stats(adapted.model, stats)

        found = job.run_joined(
            summarise, read_table(source, SPEAKER_STATS), speaker_models(job, model, adapt, None)
        )
        job.save(
            save,
            target,
            learner.learn(model, (own for _, own in found), _phones(silence_phones), job.threads),
        )

    train.__doc__ = summary
    hidden = [field for field in _FROM_AUDIO if hasattr(kind, field)]
    example = f"spkadapt {name}-train --silence-phones=1:2:3:4:5 final.mdl ark:stats.ark {basis}.basis"
    function = settings("learner", kind, without=hidden)(_SILENCE(ADAPT(train)))
    return command(f"{name}-train MODEL STATS-RSPECIFIER BASIS", example, unit="speakers")(function)


nmf_train = _trainer(
    "nmf",
    "nmf",
    NmfLearner,
    "Learn latent vectors of mixture weights.\n\n"
    "Silence keeps its weights. --exponent records that of acc-speaker-stats.",
)
eigenvoice_train = _trainer("eigenvoice", "eigenvoice", EigenvoiceLearner, "Learn eigenvoices.")
kev_train = _trainer(
    "kev",
    "references",
    ReferenceLearner,
    "Learn the reference speakers and kernel eigenvoices of kev-est, ekev-est and rsw-est.",
)


@command(
    "mllr-train MODEL TREE",
    "spkadapt mllr-train --silence-phones=1:2:3:4:5 final.mdl regression.tree",
    unit=None,
)
@settings("learner", RegressionTreeLearner, only=["num_classes"])
@_SILENCE
def mllr_train(
    job: Job, model: str, target: str, learner: RegressionTreeLearner, silence_phones: str
) -> None:
    """Build the regression tree of mllr-est."""
    job.save(save, target, learner.learn(read_model(model), [], _phones(silence_phones)))


@command(
    "basis-fmllr-train MODEL FEATS-RSPECIFIER POST-RSPECIFIER BASIS",
    "spkadapt basis-fmllr-train --spk2utt=ark:data/spk2utt final.mdl ark:feats.ark ark:post.ark fmllr.basis",
)
@settings("learner", FmllrBasisLearner, without=_FROM_AUDIO[:2])
@_SILENCE
@by_speaker
def basis_fmllr_train(
    job: Job,
    model_file: str,
    features: str,
    posteriors: str,
    target: str,
    learner: FmllrBasisLearner,
    silence_phones: str,
    **tables: Any,
) -> None:
    """Learn the directions of basis-fmllr-est."""
    model = read_model(model_file)
    found = SpeechTables(features, posteriors, **tables).map(
        job, model, lambda _, *speaker: learner.summarise(*speaker)
    )
    job.save(save, target, learner.learn(model, (own for _, own in found), _phones(silence_phones)))
