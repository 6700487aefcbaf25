"""Files that a release wrote must open, whole, in every later one."""

import json
from pathlib import Path

import pytest
from samples import behaviour, contents, parts

from spkadapt.adapt.method import Learner, Method
from spkadapt.io.store import stored_kinds

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
# These, and the settings of methods and learners, only travel between the jobs of one command.
TEMPORARY = {
    *("pass", "shard", "speaker-state", "utterance", "acoustics", "tree", "tree-node"),
    *("fmllr-stats", "mean-stats", "clean-stats", "cluster-stats"),
}


@pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
def test_the_samples_do_what_they_did(folder):
    assert behaviour(folder) == pytest.approx(json.loads((folder / "expected.json").read_text()), rel=1e-3)


def test_every_kind_has_a_sample():
    present = {type(part) for folder in RELEASES for part in parts(contents(folder))}
    kept = {kind: cls for kind, cls in stored_kinds().items() if cls.__module__.startswith("spkadapt.")}
    missing = {
        kind for kind, cls in kept.items() if cls not in present and not issubclass(cls, Method | Learner)
    }
    assert missing == TEMPORARY
