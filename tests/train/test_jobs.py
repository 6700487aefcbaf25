"""Training as one process for each shard of each pass."""

from pathlib import Path

import numpy as np
from commands import refusal, spk

from spkadapt.system.system import System

TRAIN = "train-pool --num-iters=1 --gaussians-per-state=8 some system"
# Counts the jobs, and kills the fifth.
LAUNCHER = 'flock log sh -c "echo >> log; test \\$(wc -l < log) -ne 5" || kill -9 $$\nexec "$@"\n'


def test_shards_equal_one_job_and_a_rerun_redoes_only_what_is_missing(studio):
    spk("subset-data-dir --shard=1/4 data/train some")
    spk(f"{TRAIN} alone")
    Path("launch").write_text(LAUNCHER)
    sharded = f"{TRAIN} sharded --num-jobs=2 --run='sh launch'"
    assert "run the same command again" in refusal(sharded) and not Path("sharded").exists()
    spk(sharded)
    # Five passes of two shards, and the job that was killed.
    assert len(Path("log").read_text()) == 5 * 2 + 1 and not Path("sharded.jobs").exists()
    one, many = (System(name).acoustics.model for name in ("alone", "sharded"))
    assert np.array_equal(one.members, many.members)
    np.testing.assert_allclose(one.means, many.means, atol=1e-4)
