"""Files that a release wrote must open, whole, in every later one."""

import json
from pathlib import Path

import pytest
from samples import behaviour, contents, parts, stored_classes

from spkadapt import read_profiles
from spkadapt.adapt.method import Input, Method
from spkadapt.io.store.container import kind_name, load
from spkadapt.train.trainer import Trainer

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
SINGLES = sorted(Path(__file__).parent.glob("single/*"))  # Kinds that came between two sets of samples.
# These, and the settings of speaker methods and trainers, only travel between the jobs of one command.
TEMPORARY = {
    *("pass", "shard", "speaker-state", "utterance", "acoustics", "tree", "tree-node"),
    *(
        "fmllr-stats",
        "mean-stats",
        "clean-stats",
        "cluster-stats",
        "entry-counts",
        "noise-estimate",
        "environment",
        "competitors",
        "lattice",
    ),
}


@pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
def test_the_samples_do_what_they_did(folder):
    assert behaviour(folder) == pytest.approx(json.loads((folder / "expected.json").read_text()), rel=1e-3)


def test_every_kind_has_a_sample():
    present = {type(part) for folder in RELEASES for part in parts(contents(folder))}
    present |= {type(part) for path in SINGLES for part in parts(load(path, object, *stored_classes()))}
    missing = {
        kind_name(cls)
        for cls in stored_classes() - present
        if not issubclass(cls, Trainer | Method)
        or (issubclass(cls, Method) and cls.needs is Input.UTTERANCES)
    }
    assert missing == TEMPORARY


def test_no_two_classes_share_a_kind():
    kinds = [kind_name(cls) for cls in stored_classes()]
    assert len(set(kinds)) == len(kinds) > 40


def test_the_samples_of_an_encoder_open_whole():
    source, basis, thresholds = (
        load(Path(__file__).parent / "single" / name, object, *stored_classes())
        for name in ("encoder.tuning", "encoder.directions", "thresholds")
    )
    assert (source.encoder, source.blocks, source.dim) == ("whisper-tiny", [2], 1)
    sums = {name: array.sum() for name, array in source.tuning.items()}
    assert sums == {"output": 6909, "output.bias": 3, "1.norm1.gain": 192}
    assert (basis.directions.sum(), basis.spreads.tolist(), basis.scale) == (15, [0.5, 0.25], 0.3)
    assert (thresholds.alignment_scale, thresholds.tolerance) == (0.05, 12)


def test_the_sample_of_a_growing_profile_opens_whole():
    (profile,) = read_profiles(Path(__file__).parent / "single/growing.profiles").values()
    assert profile.parameters == [None] and profile.pronunciations == {"kaldi": {"K AA L D IY": 2}}
    memory = profile.memory
    assert (memory.lowest + memory.steps * memory.levels).tolist() == [[-1, 3], [0, 5], [1, 7]]
    assert (memory.pdfs.tolist(), memory.counts.tolist()) == ([4, 9], [2, 1])
