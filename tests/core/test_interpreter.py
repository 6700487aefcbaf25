"""Every kernel, run as Python, must do what its machine code does.

Commands run on a toy corpus, and each kernel's first calls are made both ways on the same memory.
"""

import ast
import collections
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import packing
import toy
from commands import PROGRAM, environment, spk, table
from samples import sound

import spkadapt
from spkadapt.core.native import cache, intrinsics, jit, simd
from spkadapt.core.native.interpreter import interpreted
from spkadapt.frontend.encoder import layers
from spkadapt.frontend.encoder.pretrained import HEAD_WIDTH
from spkadapt.frontend.encoder.products import Factor, product
from spkadapt.io.audio.recording import write_audio
from spkadapt.model.gaussians import round_gaussians

MFCC = "--num-ceps=3 --num-mel-bins=5 --frame-length=4"
SIZES = "--learn=nmf.rank=2 --learn=references.num-voices=2"
STEPS = f"""
make-data-dir audio data
train-mono {MFCC} --delta-order=1 --num-gaussians=1 --num-iters=2 data lang mono
train-pool --gaussians-per-state=2 --num-iters=1 data mono pool
make-system pool lm.arpa system
learn-bases --method=nmf --method=kev {SIZES} data system
enrol --speaker=s0 --method=nmf system data profiles
enrol --speaker=s0 --method=kev system data kev
transcribe --profiles=kev system data
enrol --speaker=s0 --method=full-variance system data full
transcribe --profiles=full system data
make-system --max-ngrams=1 --rescore=true pool lm.arpa rescored
transcribe rescored data
compute-mfcc-feats {MFCC} scp:data/wav.scp ark:mfcc.ark
add-deltas --delta-order=1 ark:mfcc.ark ark:feats.ark
gmm-latgen-faster system/final.mdl system/HCLG.fst ark:feats.ark ark:lattices.ark ark:words.ark ark:ali.ark
lattice-to-ctm-conf --lang=lang --model=system/final.mdl ark:lattices.ark words.ctm
ali-to-post ark:ali.ark ark:post.ark
copy-post ark:post.ark ark:copy.ark
compile-train-graphs --lang=lang system/tree system/final.mdl lang/L.fst ark:data/text ark:graphs.ark
gmm-align-compiled system/final.mdl ark:graphs.ark ark:feats.ark ark:ali.ark
gmm-acc-stats-ali system/final.mdl ark:feats.ark ark:ali.ark stats
gmm-rescore-lattice system/final.mdl ark:lattices.ark ark:feats.ark ark:rescored.ark
gmm-est-fmllr --fmllr-min-count=10 system/final.mdl ark:feats.ark ark:post.ark ark:fmllr.ark
gmm-post-to-gpost system/final.mdl ark:feats.ark ark:post.ark ark:gpost.ark
gmm-est-fmllr-gpost system/final.mdl ark:feats.ark ark:gpost.ark ark:fmllr.ark
compute-power-spectra --frame-length=2 scp:data/wav.scp ark:power.ark
pheq-train ark:power.ark target
denoise-spectra --denoise=pheq --pheq-target=target ark:power.ark ark:equalised.ark
denoise-spectra --denoise=mmse --tracker=rangachari ark:power.ark ark:enhanced.ark
compute-fbank-feats --num-mel-bins=5 --frame-length=4 scp:short.scp ark:fbank.ark
compute-kaldi-pitch-feats --delta-pitch=0.1 scp:short.scp ark:pitch.ark
add-noise --snr=10 --include-clean --keep-parallel data noises noisy
vts-train --num-gaussians=2 --mllr=joint data system vts
transcribe vts data
configure-compensation --combination=dpmc --mllr=none vts pmc
transcribe pmc data
noise-weights-train --num-clusters=2 --num-iters=1 noisy system weights
transcribe weights data
noise-tucker-train --speaker-rank=2 --noise-rank=2 noisy weights tucker
train-aligner noisy aligner
"""
CALLS = 2
ROUNDED = 5 * 16
COMPARED = 100_000  # Elements at the start of each array. Token tables are far larger than is used.


def make_corpus():
    rng = np.random.default_rng(0)
    toy.lang(Path(), {"A": ["a"], "AB": ["a b"]}, position_dependent_phones=False)
    toy.write_arpa(Path("lm.arpa"), rng, ("A", "AB"))
    for speaker in range(3):
        Path(f"audio/s{speaker}").mkdir(parents=True)
        write_audio(f"audio/s{speaker}/1.wav", sound(speaker), 16000)
        Path(f"audio/s{speaker}/1.txt").write_text("A AB A")
    Path("noises").mkdir()
    write_audio("noises/hiss.wav", 100 * rng.standard_normal(32000), 16000)
    Path("short.sph").write_bytes(packing.shortened_sphere(rng.integers(-999, 999, (900, 1)), order=2))
    Path("short.scp").write_text("short short.sph\n")


def assert_same(ours, theirs, name):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if name.endswith("advance") and ours.ndim:  # Rounding picks among tied paths, which reorders tokens.
        if ours.dtype == np.int32:
            return
        ours, theirs = np.sort(ours), np.sort(theirs)
    if name.endswith("._round") and ours.ndim == 1 and len(ours) == ROUNDED:  # Rows of pairs, then two reals.
        ours, theirs = (side.reshape(-1, 16) for side in (ours, theirs))
        assert np.abs(ours[:, :3].view(np.int16) - theirs[:, :3].view(np.int16)).max() <= 1
        ours, theirs = ours[:, 3:], theirs[:, 3:]
    if ".graph.determinisation." in name and ours.dtype == np.int32:  # Weights lie among the labels.
        are_weights = np.abs(theirs) > 1 << 24
        ours, theirs = (np.where(are_weights, side.view(np.float32), side) for side in (ours, theirs))
    if ours.dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3, err_msg=name)
    else:
        np.testing.assert_array_equal(ours, theirs, name)


def compare_kernels():
    """Run the steps, and return the kernels that were compared. Needs a process in which none has run."""
    calls = collections.Counter()

    def both_ways(function, signature):
        name = f"{function.__module__}.{function.__name__}"
        python, native = interpreted(function, signature), cache.compiled(function, signature)

        def run(members):
            if calls[name] == CALLS:
                return native(members)
            calls[name] += 1
            arrays = [member.reshape(-1)[:COMPARED] for member in members if np.ndim(member)]
            before = [array.copy() for array in arrays]
            with mock.patch.object(simd, "is_wide", intrinsics._is_wide):
                answer = python(members)
            after = [array.copy() for array in arrays]
            for array, contents in zip(arrays, before):
                array[:] = contents
            expected = native(members)
            for ours, theirs in [*zip(after, arrays), *[(answer, expected)] * bool(signature.results)]:
                assert_same(ours, theirs, name)
            return expected

        return run

    jit._runner = both_ways
    make_corpus()
    for step in STEPS.strip().splitlines():
        spk(step)
    # A whole encoder would take minutes as Python.
    frames = np.random.default_rng(0).standard_normal((2, 3 * HEAD_WIDTH), np.float32)
    layers.standardised(frames)[1](frames[::-1].copy())
    layers.attention(layers.gelu(frames, True)[0], False)
    product(frames[:, :32], Factor.of(frames[:, 32:64]))
    round_gaussians(frames[:, :15].reshape(10, 3)[:5], np.ones((5, 3), np.float32))
    return set(calls)


def all_kernels():
    root = Path(spkadapt.__file__).parent
    return {
        ".".join([*path.relative_to(root.parent).with_suffix("").parts, node.name])
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if "kernel" in map(ast.unparse, getattr(node, "decorator_list", ()))
    }


def test_every_kernel_does_the_same_as_python(tmp_path):
    variables = environment(PYTHONPATH=os.pathsep.join(sys.path))
    compared = subprocess.check_output([sys.executable, __file__], cwd=tmp_path, env=variables, text=True)
    assert all_kernels() - set(compared.split()) == set(), "add a step that calls these kernels"


def test_commands_run_without_a_compiler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_corpus()
    for step in STEPS.strip().splitlines()[:4]:
        spk(step)
    variables = environment(NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR="cache")
    for step in f"compute-mfcc-feats {MFCC} scp:short.scp ark:python.ark", "transcribe system audio/s0/1.wav":
        output = subprocess.check_output([*PROGRAM, *step.split()], env=variables, text=True)
        assert output == spk(step.replace("python", "native")).out
    assert "A" in output.split() or "AB" in output.split()
    np.testing.assert_allclose(table("python.ark")["short"], table("native.ark")["short"], atol=1e-3)
    assert not Path("cache").exists()


if __name__ == "__main__":
    print(*compare_kernels())
