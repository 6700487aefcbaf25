"""What commands refuse to write, and what they may update in place."""

import gzip
import os
import re
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk

from spkadapt.cli.framework import catalogue
from spkadapt.cli.framework.operands import written_operands
from spkadapt.core.errors import SpkadaptError
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.files.streams import write_bytes

WITHOUT_WRITTEN_OPERANDS = """
    align am-info compute-wer compute-wer-bootci configure-system copy-feats-to-htk fetch-encoder g2p
    gmm-info int2sym learn-bases listen run-pass sym2int train-mllr-sat train-sat train-vtln transcribe
    tree-info validate-data-dir
"""


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_every_command_refuses_a_target_that_cannot_be_written_before_it_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    without = []
    for name in catalogue.index():
        command = catalogue.load(name)
        written = written_operands(name, command.operands)
        if not any(written):
            without.append(name)
        required = [f"{flag.opts[0]}=absent" for flag in command.flags.values() if flag.required]
        for bad in np.flatnonzero(written):
            words = [
                ("ark:" if "SPECIFIER" in operand else "") + ("file/out" if place == bad else f"no{place}")
                for place, operand in enumerate(command.operands)
            ]
            message = refusal(" ".join([name, *required, *words]))
            assert re.search("cannot (write|save profiles to) file/out", message), name
    assert sorted(without) == WITHOUT_WRITTEN_OPERANDS.split()
    assert os.listdir() == ["file"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("make-lm data/text lang/lexicon.txt data/text", "is an input"),
        ("make-lm data/text lang/lexicon.txt soft", "is an input"),
        ("make-lm data/text lang/lexicon.txt hard", "is an input"),
        ("add-deltas ark:feats.ark ark,t:./data/../feats.ark", "is an input"),
        ("add-deltas scp:listed.scp ark:listed.ark", "is an input"),
        ("add-deltas scp:listed.scp ark,scp:new.ark,listed.scp", "is an input"),
        (
            "gmm-compute-likes --adapt=fmllr,ark:fmllr.ark final.mdl ark:feats.ark ark:fmllr.ark",
            "is an input",
        ),
        ("gmm-est final.mdl sum.acc sum.acc", "is an input"),
        ("gmm-est --write-occs=final.mdl final.mdl sum.acc new.mdl", "is an input"),
        ("arpa-to-fst lang lm.arpa lang/topo", "is an input"),
        ("validate-data-dir --offenders=data/spk2utt data", "is an input"),
        ("enhance-audio data/ann-1.wav data/ann-1.wav", "is an input"),
        ("wav-copy scp:data/wav.scp scp:data/wav.scp", "is an input"),
        ("copy-feats ark:feats.ark ark:data/ann-1.wav", "is a recording"),
        ("wav-copy scp:data/wav.scp ark:data/ann-1.wav", "is a recording"),
        ("copy-feats-to-htk --output-dir=data --output-ext=wav ark:feats.ark", "holds no HTK features"),
        ("copy-feats ark:feats.ark ark,scp:new,./new", "two outputs"),
        ("copy-feats --write-num-frames=ark:new ark:feats.ark ark:new", "two outputs"),
        ("copy-feats --write-num-frames=ark:absent/new ark:feats.ark ark:new", "make .*absent first"),
        ("gmm-copy final.mdl data", "Is a directory"),
        ("gmm-copy final.mdl new/", "Is a directory"),
        ("prepare-lang lang/lexicon.txt tree", "a directory is needed"),
    ],
)
def test_a_refused_output_changes_nothing(workspace, line, cause):
    Path("soft").symlink_to("data/text")
    os.link("data/text", "hard")
    spk("copy-feats ark:feats.ark ark,scp:listed.ark,listed.scp")
    before = files()
    assert re.search(cause, refusal(line))
    assert files() == before


@pytest.mark.parametrize(
    ("line", "original"),
    [
        ("gmm-est final.mdl sum.acc {}", "final.mdl"),
        ("gmm-boost-silence --boost=2 1 final.mdl {}", "final.mdl"),
        ("gmm-sum-accs {} 1.acc 2.acc", "1.acc"),
        ("copy-matrix --binary=false final.mat {}", "final.mat"),
        ("copy-tree --binary=false tree {}", "tree"),
        ("wav-copy data/ann-1.wav {}", "data/ann-2.wav"),
        ("arpa-to-fst lang lm.arpa {}", "lang/G.fst"),
    ],
)
def test_what_may_be_replaced_is(workspace, line, original):
    spk(line.format("expected"))
    spk(line.format(original))
    assert Path(original).read_bytes() == Path("expected").read_bytes()


def test_only_audio_replaces_a_recording(tmp_path):
    write_audio(tmp_path / "a", np.ones(800), 8000)
    recordings = {
        "a": (tmp_path / "a").read_bytes(),
        "a.gz": gzip.compress((tmp_path / "a").read_bytes()),
        "video": b"\0\0\0\x20ftypisom",
        "bare.raw": np.arange(99, dtype="<i2").tobytes(),
    }
    for name, data in recordings.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(SpkadaptError, match="is a recording"):
            write_bytes(tmp_path / name, b"words")
        assert (tmp_path / name).read_bytes() == data
    write_audio(tmp_path / "a", np.ones(80), 8000)
    assert len(read_audio(tmp_path / "a").samples) == 80
    for data in (b"ID3 words", b"key \0BFM ", b"more"):
        write_bytes(tmp_path / "misnamed.wav", data)
    assert (tmp_path / "misnamed.wav").read_bytes() == b"more"


def test_htk_files_are_written_again(workspace):
    spk("copy-feats-to-htk ark:feats.ark")
    size = Path("ann-1.fea").stat().st_size
    spk("copy-feats-to-htk ark:mfcc.ark")
    assert Path("ann-1.fea").stat().st_size != size
