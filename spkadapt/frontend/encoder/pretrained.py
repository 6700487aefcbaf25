"""The weights of Whisper's encoders (Radford and others, 2022): fetched once, checked, and kept in part."""

import functools
import hashlib
import importlib
import logging
import os
import tempfile
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, SpkadaptError, require
from spkadapt.io.files.cache import read_cached
from spkadapt.io.store.container import load_mapped, save

log = logging.getLogger("spkadapt")
FOLDER = "SPKADAPT_ENCODER_FOLDER"
HEAD_WIDTH = 64  # Of each head of attention.
_FILE = "model.safetensors"
_CACHE_VERSION = 1  # Of the names and the layout of what is kept.
_loading = threading.Lock()


class EncoderUnavailable(SpkadaptError):
    """The encoder's weights are not here, and cannot be fetched."""


class Release(NamedTuple):
    """A published model, and the size of its encoder."""

    repository: str
    revision: str
    sha256: str
    megabytes: int
    width: int
    blocks: int


RELEASES = {
    "whisper-tiny": Release(
        "openai/whisper-tiny",
        "169d4a4341b33bc18d8881c4b69c2e104e1cc0af",
        "7ebd0e69e78190ffe1438491fa05cc1f5c1aa3a4c4db3bc1723adbb551ea2395",
        151,
        384,
        4,
    ),
    "whisper-base": Release(
        "openai/whisper-base",
        "e37978b90ca9030d5170a5c07aadb050351a65bb",
        "07cadb9f25677c8d50df603e66a98fbd842cce45047139baeb16e6219a1e807b",
        290,
        512,
        6,
    ),
}


def shapes(name: str, blocks: int) -> dict[str, tuple[int, int]]:
    """The outputs and inputs of each matrix of the first `blocks`. A convolution takes three frames."""
    width = RELEASES[name].width
    block = {"attend": (3, 1), "attended": (1, 1), "expand": (4, 1), "contract": (1, 4)}
    return {"conv1": (width, 3 * 80), "conv2": (width, 3 * width)} | {
        f"{number}.{layer}": (outputs * width, inputs * width)
        for number in range(1, blocks + 1)
        for layer, (outputs, inputs) in block.items()
    }


def pretrained_weights(name: str, blocks: int) -> dict[str, F32]:
    """The weights of the first `blocks`, mapped from the cache. Raises EncoderUnavailable."""

    def keep(new: Path) -> None:
        with tempfile.TemporaryDirectory(dir=new) as downloads:
            weights = _encoder_of(_checked_file(RELEASES[name], Path(downloads)), blocks)
        save(new / "weights", weights, mappable=True)

    def mapped(folder: Path) -> dict[str, F32]:
        return load_mapped(folder / "weights", dict)

    with _loading:
        return read_cached(f"{name}-{blocks}-blocks-{_CACHE_VERSION}", keep, mapped)


def _checked_file(release: Release, downloads: Path) -> Path:
    if folder := os.environ.get(FOLDER):
        places = Path(folder, release.repository.partition("/")[2], _FILE), Path(folder, _FILE), Path(folder)
        file = next(filter(Path.is_file, places), None)
        if file is None:
            raise InputError(f"{FOLDER} names {folder}, which has no {_FILE}; {_saving(release)}")
    else:
        file = _fetched(release, downloads)
    with open(file, "rb") as stream:
        is_genuine = hashlib.file_digest(stream, "sha256").hexdigest() == release.sha256
    require(is_genuine, f"{file} is damaged, or is not that of {release.repository}: its checksum differs")
    return file


def _saving(release: Release) -> str:
    return f"save https://huggingface.co/{release.repository}/resolve/{release.revision}/{_FILE} there"


def _fetched(release: Release, downloads: Path) -> Path:
    """From the user's cache of the hub if it is there, and otherwise into `downloads`."""
    hub = _imported("huggingface_hub")
    if isinstance(
        copy := hub.try_to_load_from_cache(release.repository, _FILE, revision=release.revision), str
    ):
        return Path(copy)
    log.info("fetching %s (%d MB); this happens once", release.repository, release.megabytes)
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)  # It logs every retry.
    try:
        return Path(
            hub.hf_hub_download(release.repository, _FILE, revision=release.revision, cache_dir=downloads)
        )
    except Exception as error:  # Its errors, and those of its HTTP client, have no base in common.
        cause = str(error.__cause__ or error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise EncoderUnavailable(
            f"cannot fetch the encoder {release.repository} ({cause}); either connect to huggingface.co "
            f"once, or name a folder in {FOLDER} and {_saving(release)}"
        ) from None


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = "install spkadapt's extra 'neural', as in pip install '.[neural]'"
        raise EncoderUnavailable(f"the encoder's weights need the package {module}; {remedy}") from None


def _encoder_of(file: Path, blocks: int) -> dict[str, F32]:
    """Under our names. Queries, keys and values come from one matrix, and the queries come scaled."""
    with _imported("safetensors").safe_open(file, "np") as tensors:

        def read(name: str) -> F32:
            return np.asarray(tensors.get_tensor(f"model.encoder.{name}"), np.float32)

        weights = {"positions": read("embed_positions.weight")}
        for layer in ("conv1", "conv2"):
            kernel = read(f"{layer}.weight").transpose(0, 2, 1)
            weights |= {layer: kernel.reshape(len(kernel), -1), f"{layer}.bias": read(f"{layer}.bias")}
        for block in range(1, blocks + 1):
            part = functools.partial(lambda block, name: read(f"layers.{block - 1}.{name}"), block)
            queries, keys, values = (part(f"self_attn.{letter}_proj.weight") for letter in "qkv")
            query_bias, value_bias = (part(f"self_attn.{letter}_proj.bias") for letter in "qv")
            scale = np.float32(HEAD_WIDTH**-0.5)
            weights[f"{block}.attend"] = np.vstack([scale * queries, keys, values])
            weights[f"{block}.attend.bias"] = np.hstack([scale * query_bias, 0 * query_bias, value_bias])
            for ours, theirs in (("attended", "self_attn.out_proj"), ("expand", "fc1"), ("contract", "fc2")):
                weights[f"{block}.{ours}"] = part(f"{theirs}.weight")
                weights[f"{block}.{ours}.bias"] = part(f"{theirs}.bias")
            for ours, theirs in (("norm1", "self_attn_layer_norm"), ("norm2", "final_layer_norm")):
                weights[f"{block}.{ours}.gain"] = part(f"{theirs}.weight")
                weights[f"{block}.{ours}.bias"] = part(f"{theirs}.bias")
    return weights
