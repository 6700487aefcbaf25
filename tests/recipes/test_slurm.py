"""A recipe on a real one-node Slurm, which the test starts on loopback and stops again."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from making import attempt_make, custom, make, results

from spkadapt.system.directory.system import System

pytestmark = pytest.mark.slow
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# Has Slurm cancel the seventh job as it starts.
SABOTEUR = """
flock log sh -c 'echo >> log; test $(wc -l < log) -ne 7' || { scancel $SLURM_JOB_ID; sleep 60; }
exec "$@"
"""


def wait_until(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"{what} did not happen"
        time.sleep(0.2)


@pytest.fixture
def slurm(monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    for program in ("munged", "slurmctld", "slurmd", "srun"):
        assert shutil.which(program), "install Debian's slurmctld, slurmd, slurm-client and munge"
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
        ports = one.getsockname()[1], two.getsockname()[1]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(
            CONFIG.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
        )
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*words):
            daemon = stack.enter_context(subprocess.Popen(words))
            stack.callback(daemon.terminate)

        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{name}={folder}/{file}" for name, file in files.items()))
        wait_until((folder / "munge.socket").exists, "munged's start")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(
            lambda: b"idle\n" in subprocess.run(["sinfo", "-ho%T"], capture_output=True).stdout,
            "the node's start",
        )
        yield folder / "jobs.txt"


def test_sharded_jobs_equal_one_job_and_survive_a_cancelled_one(studio, slurm):
    make(custom("PLAN=nmf EXP=alone"))
    Path("saboteur").write_text(SABOTEUR)
    sharded = custom("PLAN=nmf EXP=sharded -j2 JOBS=2 RUN='srun --quiet -n1 sh saboteur'")
    assert attempt_make(sharded).returncode and not Path("sharded/mono").exists()
    finished = {path: path.stat().st_mtime_ns for path in Path("sharded/mono.jobs").glob("*.[01]")}
    before = len(Path("log").read_text())
    assert "prepare-lang" not in make(f"{sharded} sharded/mono/system.json")
    resumed = len(Path("log").read_text()) - before
    # Monophones take 14 passes of two shards; seven jobs had finished.
    assert len(finished) == 2 + 7 and resumed == 14 * 2 - 7
    make(sharded)
    one, many = (System(f"{name}/system").acoustics.model for name in ("alone", "sharded"))
    np.testing.assert_allclose(one.means, many.means, atol=0.01)
    assert results("sharded") == results("alone")
    assert slurm.read_text().count("JobState=COMPLETED") > 80 and "JobState=CANCELLED" in slurm.read_text()
