"""Where PocketSphinx's English dictionary and trigram are.

The build copies them into our wheel (tools/bundle_english.py). An installation that was built without
them takes those of the pocketsphinx package, none of whose code is run.
"""

import hashlib
import importlib.util
import logging
from collections.abc import Iterator
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.graph.pocketsphinx_release import BUNDLE, DICTIONARY, SHA256, TRIGRAM, VERSION

log = logging.getLogger("spkadapt")
_REMEDY = (
    "install spkadapt again where pip can reach its package index (in a checkout: pip install '.[english]')"
)


def dictionary_path() -> Path:
    """CMUdict in lower case and without stress marks."""
    return _data_file(DICTIONARY)


def trigram_path() -> Path:
    """The trigram of 72547 words, in Sphinx's binary format."""
    return _data_file(TRIGRAM)


def warn_if_different() -> None:
    """Warn of files that are not those that `english` was made with, such as PocketSphinx 5.0's."""
    different = [
        str(path)
        for name, expected in SHA256.items()
        if hashlib.sha256((path := _data_file(name)).read_bytes()).hexdigest() != expected
    ]
    if different:
        log.warning(
            "the English data in %s is not that of PocketSphinx %s, so results may differ; %s",
            " and ".join(different),
            VERSION,
            _REMEDY,
        )


def _data_file(name: str) -> Path:
    paths = [folder / name for folder in _data_folders() if (folder / name).is_file()]
    require(
        paths,
        f"this installation lacks {Path(name).name}, a part of the English dictionary and trigram; "
        f"{_REMEDY}, or install pocketsphinx=={VERSION}",
    )
    return paths[0]


def _data_folders() -> Iterator[Path]:
    for name in (BUNDLE, "pocketsphinx"):
        if package := importlib.util.find_spec(name):
            yield from map(Path, package.submodule_search_locations or ())
