"""Running Kaldi's stock scripts on our launchers or on Kaldi's own programs, for tests and benchmarks."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# The speech is in data/train and data/test, and the rest as export-kaldi leaves it.
EVERY_SCRIPT = """
for set in train test; do
  steps/make_mfcc.sh --nj $nj data/$set
  steps/compute_cmvn_stats.sh data/$set
done
steps/align_si.sh --nj $nj --careful true --boost-silence 1.25 data/train lang exp exp_si
steps/align_fmllr.sh --nj $nj data/train lang exp exp_ali
steps/get_train_ctm.sh data/train lang exp_ali
steps/get_fmllr_basis.sh data/train lang exp_ali
cp exp_ali/fmllr.basis exp
steps/decode.sh --nj $nj exp/graph data/test exp/decode
steps/decode_si.sh --nj $nj --num-threads 2 \\
  --scoring-opts "--decode-mbr true" exp/graph data/test exp/decode_mbr
steps/decode_fmllr.sh --nj $nj exp/graph data/test exp/decode_fmllr
steps/decode_basis_fmllr.sh --nj $nj --si-dir exp/decode_fmllr.si exp/graph data/test exp/decode_basis
steps/get_ctm.sh --min-lmwt 12 --max-lmwt 12 data/test exp/graph exp/decode_fmllr
"""
DECODES = "decode", "decode_mbr", "decode_fmllr.si", "decode_fmllr", "decode_basis"


def kaldi_path():
    """PATH for the programs under KALDI_ROOT, which is a built checkout or an installation; or None."""
    root = Path(os.environ.get("KALDI_ROOT") or "/nonexistent").absolute()
    folders = [*root.glob("src/*bin"), *root.glob("tools/openfst/bin"), *root.glob("bin")]
    path = ":".join(map(str, folders))
    return path if shutil.which("gmm-latgen-faster", path=path) else None


def lay_out(folder, scripts, programs, scoring=""):
    """Make `folder` a recipe's directory, whose PATH has `programs` and the system's own tools."""
    for name in ("steps", "utils"):
        (folder / name).symlink_to(scripts / name)
    (folder / "path.sh").write_text(
        f'export PATH="$PWD/utils:$PWD/local:{programs}:/usr/bin:/bin" LC_ALL=C\n'
    )
    (folder / "local").mkdir()
    (folder / "local/python").symlink_to(sys.executable)  # For the scripts' diagnostics, as in Kaldi's tools.
    (folder / "local/score.sh").write_text(
        f'#!/bin/sh\nexec steps/scoring/score_kaldi_wer.sh {scoring} "$@"\n'
    )
    (folder / "local/score.sh").chmod(0o755)


def run(folder, script, jobs=1):
    """The output of a script that must succeed. A failure shows the ends of the latest logs."""
    arguments = ["bash", "-ec", f". ./path.sh; nj={jobs}\n{script}"]
    done = subprocess.run(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    latest = sorted(folder.rglob("*.log"), key=os.path.getmtime)[-2:]
    assert done.returncode == 0, "\n".join(
        [done.stdout[-1500:], *(log.read_text()[-1500:] for log in latest)]
    )
    return done.stdout


def best_wer(decode):
    return float(re.match(r"%WER (\S+)", (decode / "scoring_kaldi/best_wer").read_text())[1])
