"""Getting an encoder's weights. The hub is a stand-in, or is switched off."""

import os
import shutil
import sys
from pathlib import Path

import huggingface_hub
import pytest
from commands import refusal, shell, spk
from encoders import STAND_IN

from spkadapt.frontend.encoder.pretrained import FOLDER

FETCH = f"fetch-encoder {STAND_IN}"


def cached_bytes():
    return sum(
        path.stat().st_size for path in Path(os.environ["SPKADAPT_CACHE"]).rglob("*") if path.is_file()
    )


@pytest.fixture
def hub(stand_in, monkeypatch):
    """The requests that were made."""
    requests = []

    def download(repository, name, revision, cache_dir):
        requests.append((repository, name))
        return shutil.copy(stand_in, cache_dir)

    monkeypatch.delenv(FOLDER)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return requests


def test_it_is_fetched_once_and_only_what_is_used_is_kept(hub, stand_in):
    assert ["fetching" in spk(FETCH).err for _ in range(2)] == [True, False]
    assert hub == [("nobody/stand-in", "model.safetensors")]
    assert cached_bytes() < 0.4 * stand_in.stat().st_size


def test_a_damaged_download_is_refused_and_not_kept(hub, stand_in):
    stand_in.write_bytes(stand_in.read_bytes()[:-1] + b"\0")
    assert "checksum" in refusal(FETCH)
    assert cached_bytes() < 1000


def test_a_damaged_cache_is_filled_again(hub):
    spk(FETCH)
    (kept,) = Path(os.environ["SPKADAPT_CACHE"]).rglob("weights")
    kept.write_bytes(kept.read_bytes()[:-5000])
    assert "damaged" in spk(FETCH).err and len(hub) == 2


@pytest.mark.parametrize("layout", ["model.safetensors", "stand-in/model.safetensors"])
def test_a_named_folder_serves_and_is_left_as_it_is(stand_in, tmp_path, monkeypatch, layout):
    monkeypatch.setenv(FOLDER, str(tmp_path / "my models"))
    assert "has no model.safetensors" in refusal(FETCH)
    (tmp_path / "my models" / layout).parent.mkdir(parents=True)
    copy = shutil.copy(stand_in, tmp_path / "my models" / layout)
    spk(FETCH)
    assert copy.read_bytes() == stand_in.read_bytes()


def test_without_a_network_one_message_gives_both_remedies(tmp_path):
    places = {"SPKADAPT_CACHE": f"{tmp_path}/cache", "HF_HUB_CACHE": f"{tmp_path}/hub", FOLDER: ""}
    outcome = shell("spkadapt fetch-encoder", HF_HUB_OFFLINE="1", **places)
    *notes, error = outcome.err.splitlines()
    assert outcome.status == 1 and len(notes) <= 1
    assert "connect to huggingface.co" in error and FOLDER in error and "model.safetensors" in error


def test_without_the_extra_the_message_names_it(stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "safetensors", None)
    assert "'.[neural]'" in refusal(FETCH)
