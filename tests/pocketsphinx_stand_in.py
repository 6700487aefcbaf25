"""A stand-in for PocketSphinx's data, with any dictionary and language model."""

import shutil
import sys
from pathlib import Path

from spkadapt.graph.pocketsphinx_release import BUNDLE


def install(monkeypatch, folder, dictionary, language_model):
    """For this process and those that it starts. Returns the folder of the two files."""
    data = Path(folder, "site", BUNDLE, "model/en-us")
    data.mkdir(parents=True)
    (data.parents[1] / "__init__.py").write_text("raise ImportError('only its files are for use')\n")
    shutil.copyfile(dictionary, data / "cmudict-en-us.dict")
    shutil.copyfile(language_model, data / "en-us.lm.bin")
    monkeypatch.delitem(sys.modules, BUNDLE, raising=False)
    monkeypatch.syspath_prepend(data.parents[2])
    monkeypatch.setenv("PYTHONPATH", str(data.parents[2]), prepend=":")
    monkeypatch.setenv("SPKADAPT_CACHE", str(Path(folder, "cache")))
    return data
