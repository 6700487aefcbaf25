"""Finding the English dictionary and trigram, in our wheel or in the pocketsphinx package."""

import sys

import pytest

from spkadapt.graph import pocketsphinx_data
from spkadapt.graph.pocketsphinx_release import BUNDLE, SHA256


@pytest.fixture
def both(tmp_path, monkeypatch):
    """Each package is installed, with its name as the content of each file."""
    for package in (BUNDLE, "pocketsphinx"):
        (tmp_path / package / "model/en-us").mkdir(parents=True)
        for name in (*SHA256, "__init__.py"):
            (tmp_path / package / name).write_text(package)
        monkeypatch.delitem(sys.modules, package, raising=False)
    monkeypatch.syspath_prepend(tmp_path)


def test_our_copy_comes_first_and_pocketsphinx_s_serves_without_it(both, monkeypatch):
    assert pocketsphinx_data.dictionary_path().read_text() == BUNDLE
    monkeypatch.setitem(sys.modules, BUNDLE, None)
    assert pocketsphinx_data.dictionary_path().read_text() == "pocketsphinx"
    assert pocketsphinx_data.trigram_path().read_text() == "pocketsphinx"


def test_other_data_gets_one_warning(both, caplog):
    pocketsphinx_data.warn_if_different()
    (message,) = caplog.messages
    assert "cmudict-en-us.dict and " in message and "en-us.lm.bin is not that of PocketSphinx" in message


def test_the_installed_data_is_what_english_was_made_with(caplog):
    pocketsphinx_data.warn_if_different()
    assert not caplog.messages
