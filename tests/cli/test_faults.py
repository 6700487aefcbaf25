"""Bad inputs and bad luck: one clear message, and the old output left as it was."""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from commands import PROGRAM, environment, refusal, shell, spk, table, write_table

import spkadapt

pytestmark = pytest.mark.usefixtures("workspace")


@contextlib.contextmanager
def leaving_all_as_it_was():
    Path("out").write_bytes(b"old")
    before = set(os.listdir())
    yield
    assert Path("out").read_bytes() == b"old"
    assert set(os.listdir()) == before


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("the command never got that far")


class MakesDirectory:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("copy-feats ark:cut.ark ark,scp:out,out.scp", "cut.ark, key bob-2: the data is truncated"),
        ("copy-feats 'ark:cat feats.ark; exit 3 |' ark:out", "exit status 3"),
        ("copy-feats ark:feats.ark 'ark:| cat >/dev/null; exit 4'", "exit status 4"),
        ("copy-feats ark:ali.ark ark:out", "expected a matrix, found integers"),
        ("copy-feats ark:pickled.ark ark:out", "pickled"),
        ("copy-feats ark:absent.ark ark:out", "cannot read absent.ark"),
        ("copy-feats feats.ark ark:out", "did you mean 'ark:feats.ark'"),
        ("copy-feats ark:feats.ark out", "did you mean 'ark:out'"),
        ("copy-feats ark:feats.ark ark:absent/out", "cannot write absent/out"),
        ("copy-post ark:ali.ark ark:out", "ali-to-post"),
        ("ali-to-pdf final.mdl ark:post.ark ark:out", "found posteriors"),
        ("ali-to-pdf tree ark:ali.ark ark:out", "wrong kind of file"),
        ("ali-to-pdf final.mdl ark:wild.ali ark:out", "another model"),
        ("lattice-copy ark:graphs.ark ark:out", "expected a lattice"),
        ("wav-copy ark:data/wav.scp ark:out", "needs 'scp:'"),
        ("gmm-compute-likes final.mdl ark:mfcc.ark ark:out", "dimension 13, but the model has 5"),
        ("gmm-decode-faster final.mdl HCLG.fst ark:mfcc.ark ark:out", "dimension 13, but the model has 5"),
        ("gmm-acc-stats-ali final.mdl ark:mfcc.ark ark:ali.ark out", "dimension 13, but the model has 5"),
        ("transform-feats final.mat ark:feats.ark ark:out", "dimension 5, but the transform has 13"),
        ("apply-cmvn --utt2spk=data/utt2spk ark:cmvn.ark ark:feats.ark ark:out", "dimension 5"),
        ("spectra-to-mfcc ark:mfcc.ark ark:out", "13 bins"),
        ("gmm-est pool.mdl sum.acc out", "sum.acc: the statistics were accumulated with a different model"),
        # These lookups fail only after their last entry has been used.
        ("gmm-acc-stats-ali final.mdl ark:feats.ark 'ark:cat ali.ark; false |' out", "exit status 1"),
        ("gmm-align-compiled final.mdl ark:graphs.ark 'ark:cat feats.ark; false |' ark:out", "exit status 1"),
        ("ali-to-textgrid lang final.mdl 'ark:cat ali.ark; false |' data/text grids", "exit status 1"),
    ],
)
def test_bad_input(line, message):
    Path("cut.ark").write_bytes(Path("feats.ark").read_bytes()[:-7])
    Path("pickled.ark").write_bytes(b"key PKL" + pickle.dumps(MakesDirectory()))
    Path("wild.ali").write_text("key 1 2 99999\n")
    with leaving_all_as_it_was():
        assert message in refusal(line)


@pytest.mark.parametrize("name", ["copy-feats", "wav-copy", "compute-mfcc-feats"])
def test_commands_in_scp_files_can_be_turned_off(name):
    Path("list.scp").write_text("key touch ran; cat data/ann-1.wav |\n")
    with leaving_all_as_it_was():
        assert "turned off" in refusal(f"{name} --no-commands scp:list.scp ark:out")
    spk("wav-copy scp:list.scp ark:out")
    assert Path("ran").exists()


def test_running_out_of_memory(monkeypatch):
    monkeypatch.setattr("spkadapt.frontend.transforms.splice", lambda *_: np.zeros(1 << 58))
    with leaving_all_as_it_was():
        assert "out of memory" in refusal("splice-feats ark:feats.ark ark:out")


@pytest.mark.parametrize(
    "script",
    [
        "ulimit -f 1; spkadapt copy-feats ark:mfcc.ark ark,scp:out,out.scp",
        "spkadapt copy-feats --write-num-frames=ark:out ark:cmvn.ark ark:/dev/full",
        "ulimit -f 1; spkadapt gmm-copy final.mdl out",
        "spkadapt copy-feats ark:mfcc.ark ark:- >/dev/full",
        "spkadapt tree-info tree >/dev/full",
    ],
)
def test_full_disk(script):
    with leaving_all_as_it_was():
        outcome = shell(script)
    assert outcome.status == 1 and outcome.err.count("\n") == 1
    assert "too large" in outcome.err or "No space" in outcome.err


@pytest.mark.parametrize(
    "script",
    [
        "spkadapt copy-feats ark:power.ark ark,t:- | head -1",
        "spkadapt copy-feats ark:power.ark 'ark,t:| head -1'",
    ],
)
def test_a_closed_pipe_ends_quietly(script):
    assert shell(script) == (141, "ann-1  [\n", "")


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


@pytest.mark.parametrize(("number", "threads"), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2)])
def test_a_signal_leaves_no_child_and_no_partial_file(number, threads):
    Path("slow.scp").write_text("a data/ann-1.wav\nb sleep 600 & echo $! >pid; wait |\n")
    Path("pid").touch()
    line = [*PROGRAM, "wav-copy", f"--num-threads={threads}", "scp:slow.scp", "ark:out"]
    # Tests that were started in the background inherit an ignored SIGINT.
    listening = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with leaving_all_as_it_was(), subprocess.Popen(line, stderr=subprocess.PIPE, **listening) as process:
        wait_until(lambda: Path("pid").read_text())
        process.send_signal(number)
        assert process.wait(60) == -number
        wait_until(lambda: not is_alive(int(Path("pid").read_text())))
        assert b"Traceback" not in process.stderr.read()


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_kill_leaves_the_old_output(share):
    data = Path("power.ark").read_bytes()
    Path("out").write_bytes(b"old")
    with subprocess.Popen(
        [*PROGRAM, "copy-feats", "ark:-", "ark,scp:out,out.scp"], stdin=subprocess.PIPE
    ) as process:
        process.stdin.write(data[: int(share * len(data))])
        process.stdin.flush()
        least = share * len(data) / 4
        wait_until(lambda: any(path.stat().st_size >= least for path in Path().glob(".out.*partial")))
        process.kill()
    assert Path("out").read_bytes() == b"old" and not Path("out.scp").exists()
    spk("copy-feats ark:power.ark ark:out")
    assert Path("out").read_bytes() == data


def test_jobs_start_together_on_an_empty_cache():
    script = "for n in 1 2 3; do spkadapt lattice-best-path ark:lat.ark ark:$n.out & done; wait"
    outcome = shell(script, NUMBA_CACHE_DIR="cache")
    spk("lattice-best-path ark:lat.ark ark:expected")
    assert outcome.err.count("done 4 utterances") == 3 and list(Path("cache").rglob("*.kernel"))
    assert {Path(f"{n}.out").read_bytes() for n in (1, 2, 3)} == {Path("expected").read_bytes()}


def test_a_read_only_installation_works():
    copy = Path("site", "spkadapt")
    shutil.copytree(Path(spkadapt.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not bind root, but a file in place of each cache directory binds everyone.
    for source in list(copy.rglob("__init__.py")):
        (source.parent / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(Path("tree").resolve())) | {"NUMBA_CACHE_DIR": ""}
    line = [*PROGRAM, "lattice-best-path", "ark:../lat.ark", "ark,t:-"]
    done = subprocess.run(line, cwd="site", env=environment(**nowhere), capture_output=True, text=True)
    assert done.stdout == spk("lattice-best-path ark:lat.ark ark,t:-").out, done.stderr
    assert not list(Path().rglob("*.kernel"))


@pytest.mark.parametrize(
    "line",
    ["compute-mfcc-feats scp:data/wav.scp ark:{}", "gmm-est --mix-up=200 --min-count=1 final.mdl sum.acc {}"],
)
def test_the_seed_decides_the_output(line):
    spk(line.format("first --seed=1"))
    spk(line.format("other --seed=2"))
    assert shell("spkadapt " + line.format("again --seed=1 --num-threads=2"), PYTHONHASHSEED="7").status == 0
    assert Path("first").read_bytes() == Path("again").read_bytes() != Path("other").read_bytes()


def test_streaming_keeps_memory_flat():
    write_table("one.ark", {"key": np.ones((20_000, 13), np.float32)})

    def peak_kilobytes(count):
        source = f"ark:for n in $(seq {count}); do cat one.ark; done |"
        line = [*PROGRAM, "add-deltas", "--num-threads=2", source, "ark:/dev/null"]
        # A child of this process would start with this process's peak.
        probe = "import resource as r, subprocess as s, sys; s.check_call(sys.argv[1:]);"
        probe += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
        return int(subprocess.check_output([sys.executable, "-c", probe, *line]))

    assert peak_kilobytes(200) < peak_kilobytes(20) + 50_000


def test_a_pipeline_of_processes():
    outcome = shell(
        """
        spkadapt apply-cmvn --utt2spk=ark:data/utt2spk ark:cmvn.ark 'ark:gzip -c mfcc.ark | gunzip |' ark:- |
            spkadapt transform-feats 'cat final.mat |' ark,s,cs:- 'ark:| gzip >out.gz'
        """
    )
    assert outcome.status == 0 and outcome.err.count("done 4 utterances") == 2
    spk("apply-cmvn --utt2spk=ark:data/utt2spk ark:cmvn.ark ark:mfcc.ark ark:normal")
    spk("transform-feats final.mat ark:normal ark:expected")
    np.testing.assert_equal(table("out.gz"), table("expected"))


def test_a_fatal_error_does_not_wait_for_the_children_of_other_threads():
    Path("slow.scp").write_text("a data/ann-1.wav\nb sleep 600 |\n")
    outcome = shell("spkadapt compute-fbank-feats --num-threads=2 --num-mel-bins=500 scp:slow.scp ark:out")
    assert outcome.status == 1 and "--num-mel-bins" in outcome.err


def test_no_child_starts_once_the_others_have_been_stopped():
    probe = "from spkadapt.io.files import processes as p; p.stop_all(); p.running('touch late').__enter__()"
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True)
    assert "was not started" in done.stderr and not Path("late").exists()


def test_a_signal_whose_exception_is_dropped_still_stops_the_command():
    probe = """if True:
        import signal, time
        from spkadapt.cli import main
        def run(arguments):
            try:
                signal.raise_signal(signal.SIGTERM)
            except BaseException:
                pass
            time.sleep(60)
            print("not stopped", flush=True)
        main.run = run
        main.main()
    """
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, b"", b"")
