import os
import subprocess
import sys

import pytest

TESTS = """
import pytest

def test_corpus(shared): pass
def test_reference(reference): pass
def test_skipped_for_another_reason(): pytest.skip("no Slurm")
"""


@pytest.mark.parametrize("has_data", [False, True])
def test_a_run_without_data_ends_by_saying_what_it_skipped(tmp_path, has_data):
    (tmp_path / "test_some.py").write_text(TESTS)
    variables = {"SPKADAPT_DATA": str(tmp_path) * has_data, "PYTHONPATH": os.pathsep.join(sys.path)}
    words = [sys.executable, "-m", "pytest", "-q", "-p", "conftest"]
    last = subprocess.check_output(words, cwd=tmp_path, env=os.environ | variables, text=True).splitlines()[
        -1
    ]
    if has_data:
        assert last.startswith("1 passed, 2 skipped")
    else:
        assert last.startswith("2 tests ") and "make test SPKADAPT_DATA=" in last
