"""Compiling ahead on other cores, and saying that it happens."""

import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import toy
from commands import PROGRAM, environment, spk

from spkadapt.cli import compiling
from spkadapt.core.native import cache
from spkadapt.frontend.encoder.layers import attention
from spkadapt.frontend.encoder.products import Factor, product
from spkadapt.graph.hclg import make_hclg
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.paths import _relax


def test_the_kernels_that_are_compiled_ahead_are_those_that_recognition_uses(english, reading, rng):
    sentence, _ = reading
    spk(f'enrol --text="{" ".join(sentence.words)}" english {sentence.audio} profiles')
    spk(f"transcribe --format=ctm --profiles=profiles english {sentence.audio}")
    lang = toy.lang(Path("toy"))
    tree, model = toy.system(rng, lang)
    make_hclg(lang, Fst.from_rows(0, {0: 0}, [(0, 0, 2, 2, 1.0)]), tree, model.transitions)
    frames = rng.standard_normal((5, 192), np.float32)
    attention(product(frames, Factor.of(np.eye(192, dtype=np.float32))), False)
    assert [kernel.__name__ for kernel, ranks in compiling.listed() if ranks not in kernel.runners] == []


def test_a_kernel_that_another_process_has_claimed_is_left_to_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel = _relax.__wrapped__, _relax.signature_for((1, 1, 1, 0, 1))
    with cache._claim(cache._identify(*kernel)[0], wait=True):
        cache.compile_ahead(*kernel)
    assert not any(tmp_path.iterdir())
    cache.compile_ahead(*kernel)
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"]


def test_a_terminal_is_told_once(workspace):
    def shown():
        master, terminal = pty.openpty()
        words, variables = (
            [*PROGRAM, "copy-post", "ark:post.ark", "ark:copy"],
            environment(NUMBA_CACHE_DIR="kernels"),
        )
        subprocess.run(words, stderr=terminal, env=variables, check=True)
        text = os.read(master, 9999).decode()
        os.close(master), os.close(terminal)
        return text

    assert [shown().count("compiling") for _ in range(2)] == [1, 0] and any(Path("kernels").iterdir())
