"""Where the pocketsphinx package keeps its English dictionary and trigram. None of its code is run."""

import importlib.util
from pathlib import Path

from spkadapt.core.errors import require


def _data_file(name: str) -> Path:
    package = importlib.util.find_spec("pocketsphinx")
    folders = package.submodule_search_locations if package else None
    paths = [path for folder in folders or () if (path := Path(folder, "model/en-us", name)).is_file()]
    require(
        paths,
        "the English dictionary and trigram come from the pocketsphinx package, which "
        + (f"lacks model/en-us/{name}" if package else "is not installed")
        + "; install the extra 'english', as in: pip install 'spkadapt[english]'",
    )
    return paths[0]


def dictionary_path() -> Path:
    """CMUdict in lower case and without stress marks."""
    return _data_file("cmudict-en-us.dict")


def trigram_path() -> Path:
    """The trigram of 72547 words, in Sphinx's binary format."""
    return _data_file("en-us.lm.bin")
