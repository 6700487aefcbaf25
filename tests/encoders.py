"""Encoders for tests: a small random one in Whisper's layout, and the real ones if they can be had."""

import functools
import hashlib

import numpy as np
import pytest
from safetensors.numpy import save_file

from spkadapt.frontend.encoder import pretrained

WIDTH, BLOCKS = 128, 3
STAND_IN = "--encoder=whisper-tiny --blocks=1,2"


@functools.cache
def random_tensors():
    """Under the names of the published files, with one tensor of the decoder."""
    rng = np.random.default_rng(0)
    shapes = {"conv1": (WIDTH, 80, 3), "conv2": (WIDTH, WIDTH, 3)}
    for layer in (f"layers.{block}" for block in range(BLOCKS)):
        shapes |= {f"{layer}.self_attn.{name}_proj": (WIDTH, WIDTH) for name in ("q", "k", "v", "out")}
        shapes |= {f"{layer}.fc1": (4 * WIDTH, WIDTH), f"{layer}.fc2": (WIDTH, 4 * WIDTH)}
        shapes |= {f"{layer}.{name}_layer_norm": (WIDTH,) for name in ("self_attn", "final")}
    tensors = {"embed_positions.weight": rng.normal(0, 0.02, (1500, WIDTH))}
    for name, shape in shapes.items():
        spread = np.prod(shape[1:]) ** -0.5 * (3 if name.startswith("conv") else 1)
        tensors[f"{name}.weight"] = rng.normal(0, spread, shape) if shape[1:] else rng.normal(1, 0.2, shape)
        if "k_proj" not in name:
            tensors[f"{name}.bias"] = rng.normal(0, 0.1, shape[0])
    named = {f"model.encoder.{name}": tensor.astype(np.float32) for name, tensor in tensors.items()}
    return named | {"model.decoder.embed_tokens.weight": np.ones((10000, WIDTH), np.float32)}


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """The file of a random encoder that takes the place of whisper-tiny, in a folder that the user names."""
    file = tmp_path / "weights/model.safetensors"
    file.parent.mkdir()
    save_file(random_tensors(), file)
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    release = pretrained.Release("nobody/stand-in", "0" * 40, digest, 7, WIDTH, BLOCKS)
    monkeypatch.setitem(pretrained.RELEASES, "whisper-tiny", release)
    monkeypatch.setenv(pretrained.FOLDER, str(file.parent))
    monkeypatch.setenv("SPKADAPT_CACHE", str(tmp_path / "cache"))
    return file


@functools.cache
def failure_to_fetch():
    """Into the hub's own cache, so that a later run need not fetch it again."""
    from huggingface_hub import hf_hub_download

    release = pretrained.RELEASES["whisper-base"]
    try:
        hf_hub_download(release.repository, "model.safetensors", revision=release.revision)
    except Exception as error:
        return type(error).__name__
    return ""


@pytest.fixture
def neural(english, shared):
    """As `english`, with Whisper's encoder. It is only fetched where there is real speech to try it on."""
    if failure := failure_to_fetch():
        pytest.skip(f"Whisper's encoder cannot be fetched: {failure}")
