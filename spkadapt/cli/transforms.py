"""Commands that normalise and transform features."""

from spkadapt.cli.command import command
from spkadapt.cli.flags import flag
from spkadapt.cli.job import Job
from spkadapt.frontend import transforms
from spkadapt.io.codecs import MATRIX
from spkadapt.io.tables import read_table

STAGE = "features"


@command(
    "splice-feats FEATS-RSPECIFIER FEATS-WSPECIFIER", "spkadapt splice-feats ark:mfcc.ark ark:spliced.ark"
)
@flag("left-context", 4, "Frames to take from before.", low=0, high=999)
@flag("right-context", 4, "Frames to take from after.", low=0, high=999)
def splice_feats(job: Job, source: str, target: str, left_context: int, right_context: int) -> None:
    """Join each frame to its neighbours."""
    features = read_table(source, MATRIX)
    job.write(
        target, MATRIX, job.run(lambda _, x: transforms.splice(x, left_context, right_context), features)
    )
