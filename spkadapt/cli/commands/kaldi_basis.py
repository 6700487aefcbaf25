"""Kaldi's programs for posteriors of Gaussians, and for its own form of basis fMLLR."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.affine import FmllrStats
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.structure import identity
from spkadapt.cli.framework.command import Command, command
from spkadapt.cli.framework.flags import BINARY, fixed, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import SPK2UTT
from spkadapt.cli.framework.speech_tables import SpeechTables
from spkadapt.core.arrays import F64, Array
from spkadapt.core.errors import require
from spkadapt.io.kaldi.codecs import MATRIX, POSTERIOR, VECTOR, Posterior
from spkadapt.io.kaldi.gaussian_posteriors import GAUSS_POST, GaussPost
from spkadapt.io.kaldi.tables import read_table
from spkadapt.methods.registry import kaldi_basis
from spkadapt.model.files import read_model
from spkadapt.model.gauss_post import gauss_post
from spkadapt.model.scoring import GmmScorer

STAGE = "adaptation"
log = logging.getLogger("spkadapt")


@command(
    "gmm-post-to-gpost MODEL FEATS-RSPECIFIER POST-RSPECIFIER GPOST-WSPECIFIER",
    "final.mdl ark:feats.ark ark:post.ark ark:gaussians.ark",
)
@flag("binary", True, "No effect, as in Kaldi: 'ark,t:' asks for text.", is_passed=False)
@fixed("rand-prune", 0.0, "posteriors are not pruned at random")
def gmm_post_to_gpost(job: Job, model: str, source: str, posteriors: str, target: str) -> None:
    """Share posteriors among the Gaussians of their states, for a second model that has the same ones."""
    gmm, table = GmmScorer(read_model(model)), job.lookup(posteriors, POSTERIOR)

    def share(_key: str, features: Array, posterior: Posterior) -> tuple[GaussPost, float]:
        return gauss_post(gmm, features, gmm.model.transitions.state_posteriors(posterior))

    writer = job.writer(target, GAUSS_POST)
    for key, (post, log_likelihood) in job.run_joined(share, read_table(source, MATRIX), table.__getitem__):
        writer.write(key, post)
        job.note_likelihood(log_likelihood, float(post.weights.sum()))


def _accumulator(suffix: str, kind: str) -> Command:
    @command(
        f"gmm-basis-fmllr-accs{suffix} MODEL FEATS-RSPECIFIER {kind.upper()}-RSPECIFIER STATS",
        f"final.mdl ark:feats.ark ark:{kind}.ark new-basis.acc",
    )
    @SPK2UTT
    @BINARY
    def accumulate(
        job: Job,
        model_file: str,
        source: str,
        posteriors: str,
        target: str,
        spk2utt: str | None,
        binary: bool,
    ) -> None:
        """Gather the scatter of each speaker's, or utterance's, fMLLR gradient."""
        model, tables = read_model(model_file), SpeechTables(source, posteriors, spk2utt, (), bool(suffix))
        gradients = (result for _, result in tables.map(job, model, kaldi_basis.scaled_gradient))
        frames, scatter = kaldi_basis.gradient_scatter(gradients, model.dim)
        job.save(kaldi_basis.write_scatter, target, frames, scatter, binary)

    return accumulate


@command("gmm-basis-fmllr-training MODEL BASIS STATS...", "final.mdl new.basis basis.acc", unit=None)
@BINARY
def gmm_basis_fmllr_training(job: Job, model: str, target: str, sources: Sequence[str], binary: bool) -> None:
    """Make Kaldi's fmllr.basis from the statistics of gmm-basis-fmllr-accs."""
    scatter = kaldi_basis.read_scatter(sources[0])
    for source in sources[1:]:
        more = kaldi_basis.read_scatter(source)
        require(more.shape == scatter.shape, f"{source} is of another dimension than {sources[0]}")
        scatter += more
    job.save(kaldi_basis.write_basis, target, kaldi_basis.learn_basis(read_model(model), scatter), binary)


def _estimator(suffix: str, kind: str) -> Command:
    @command(
        f"gmm-est-basis-fmllr{suffix} MODEL BASIS FEATS-RSPECIFIER {kind.upper()}-RSPECIFIER WSPECIFIER",
        f"spkadapt gmm-est-basis-fmllr{suffix} --spk2utt=ark:data/spk2utt \\\n"
        f"    final.mdl fmllr.basis ark:feats.ark ark:{kind}.ark ark:transforms.ark",
    )
    @settings("ascent", kaldi_basis.Ascent)
    @flag("write-weights=WSPECIFIER", None, "Also write the coefficients of the directions.")
    @SPK2UTT
    def estimate(
        job: Job, *operands: str, ascent: kaldi_basis.Ascent, write_weights: str | None, spk2utt: str | None
    ) -> None:
        """Estimate an fMLLR (CMLLR) transform for each speaker or utterance, within Kaldi's fmllr.basis."""
        model_file, basis_file, source, posteriors, target = operands
        model = read_model(model_file)
        basis = kaldi_basis.read_basis(basis_file, model.dim)

        def fit(adapted: Adapted, evidence: Evidence) -> tuple[FmllrStats, F64, F64]:
            stats = FmllrStats.gather(adapted, evidence)
            return stats, *ascent.transform(stats, basis)

        writer, write_coefficients = job.writer(target, MATRIX), job.optional_writer(write_weights, VECTOR)
        tables = SpeechTables(source, posteriors, spk2utt, (), bool(suffix), every_speaker=True)
        for speaker, (stats, matrix, coefficients) in tables.map(job, model, fit):
            writer.write(speaker, matrix.astype(np.float32))
            job.tally.add_gain(stats.objective(matrix) - stats.objective(identity(model.dim)), stats.count)
            if len(coefficients):
                write_coefficients(speaker, coefficients.astype(np.float32))
            else:
                log.warning("%s: %.0f frames are too few: left unchanged", speaker, stats.count)

    return estimate


def commands() -> Iterator[Command]:
    """Each takes posteriors of transition-ids, or in its second form those of Gaussians."""
    for make in (_accumulator, _estimator):
        yield from (make("", "post"), make("-gpost", "gpost"))
