"""Running recipes from tests."""

import subprocess
from pathlib import Path

from commands import environment

RECIPES = Path(__file__).parents[1] / "recipes"
SMALL = (
    "MONO_OPTIONS='--num-gaussians=300 --num-iters=8' "
    "TRI_OPTIONS='--num-leaves=150 --num-gaussians=400 --num-iters=3' "
    "LDA_OPTIONS='--dim=24 --num-leaves=150 --num-gaussians=600 --num-iters=6' "
    "POOL_OPTIONS='--gaussians-per-state=16 --num-iters=1'"
)


def custom(variables):
    data = "TRAIN=data/train TEST=data/test ENROL=data/test_enrol1 LEXICON=data/lexicon.txt LM=data/lm.arpa"
    return f"custom {data} {SMALL} {variables}"


def attempt_make(line, recipes=RECIPES):
    """`line` is a recipe's name and then make's arguments."""
    name, _, arguments = line.partition(" ")
    script = f"make -f '{recipes}/{name}/Makefile' {arguments}"
    variables = {key: value for key, value in environment().items() if not key.startswith("MAKE")}
    return subprocess.run(["bash", "-c", script], env=variables, capture_output=True, text=True)


def make(line, recipes=RECIPES):
    """The commands that a successful run printed."""
    done = attempt_make(line, recipes)
    assert done.returncode == 0, done.stderr
    return done.stdout


def results(folder):
    lines = (line.split("\t") for line in Path(folder, "results.tsv").read_text().splitlines()[1:])
    return {tuple(fields[:3]): float(fields[3]) for fields in lines}
