"""Training as one process for each shard of each pass."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from commands import refusal, spk

from spkadapt.io.files import network_files
from spkadapt.system.directory.system import System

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


@pytest.fixture
def clock(monkeypatch):
    """Counts the seconds slept. Each time that a minute is full, the files in `late` reach their folder."""

    def sleep(seconds):
        before, state.now = state.now, state.now + seconds
        if before // 60 < state.now // 60:
            for file in Path("late").glob("*"):
                file.rename(state.folder / file.name)

    state = SimpleNamespace(now=0.0, sleep=sleep, folder=Path("out.jobs"))
    monkeypatch.setattr(network_files, "time", state)
    return state


def test_a_result_that_takes_a_minute_to_appear_is_waited_for(studio, clock):
    spk("subset-data-dir --shard=1/4 data/train some")
    Path("late").mkdir()
    # The first job's result is held back, and the second job fails.
    Path("launch").write_text('test -e ran && exit 7\ntouch ran\n"$@" && mv "$5.$6" late\n')
    assert "failed with status 7" in refusal(f"{TRAIN} out --num-jobs=1 --run='sh launch'")
    assert 60 <= clock.now <= 63


def test_a_launcher_that_does_not_wait_for_its_job_is_named(studio, clock):
    spk("subset-data-dir --shard=1/4 data/train some")
    assert "the launcher waits for its job" in refusal(f"{TRAIN} out --num-jobs=1 --run=true")
    assert clock.now >= 90 and not list(clock.folder.glob(".refresh*"))
