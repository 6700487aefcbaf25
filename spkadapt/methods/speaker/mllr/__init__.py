"""Maximum likelihood linear regression (MLLR): affine transforms of regression classes of means."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.mllr.regression import RegressionTreeLearner
from spkadapt.methods.speaker.mllr.transforms import Mllr

_TREE = RegressionTreeLearner(), "regression-tree"

ENTRIES = (
    Entry("mllr", Mllr(), *_TREE),
    Entry("mllr-block", Mllr(update_type="block", min_count=700), *_TREE),
    Entry("mllr-diag", Mllr(update_type="diag", min_count=150), *_TREE),
    Entry("mllr-var", Mllr(variances=True), *_TREE),
)
