import re
import subprocess
import sys
from pathlib import Path


def test_damaged_files_raise_only_our_errors():
    command = [sys.executable, Path(__file__).with_name("run.py"), "--seed=1", "--cases=1500"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr[-5000:]
    # Both the parsers and the kernels behind them must have been reached.
    assert 150 < int(re.search(r"1500 cases, (\d+) accepted", done.stdout)[1]) < 1350
