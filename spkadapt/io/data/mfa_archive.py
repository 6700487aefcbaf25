"""The archives of the Montreal Forced Aligner's acoustic models, and their metadata."""

import contextlib
import json
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

from spkadapt.core.errors import InputError, require
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.files.text import decode

_FILES = "final.mdl", "final.alimdl", "tree", "lda.mat", "phones.txt", "meta.json", "meta.yaml", "rules.yaml"
_RENAMED = {"type": "feature_type", "deltas": "uses_deltas", "pitch": "use_pitch"}


def unpack(source: Path, folder: Path) -> None:
    """Copy the files that recognition needs from an archive, or from the folder that it was unpacked to."""
    try:
        with contextlib.ExitStack() as stack:
            root: Any = (
                source if source.is_dir() else zipfile.Path(stack.enter_context(zipfile.ZipFile(source)))
            )
            homes = [one for one in (root, *root.iterdir()) if one.is_dir() and (one / "final.mdl").exists()]
            require(
                len(homes) == 1 and (homes[0] / "tree").exists(),
                f"{source} is not one acoustic model of the Montreal Forced Aligner, with final.mdl and tree",
            )
            for name in (name for name in _FILES if (homes[0] / name).exists()):
                with (homes[0] / name).open("rb") as member, open(folder / name, "wb") as copy:
                    shutil.copyfileobj(member, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"{source} is not a zip archive, or is damaged ({error}); download it again"
        ) from None


def read_metadata(folder: Path, source: Path) -> dict[str, Any]:
    """The metadata of any version, with `features` and `dictionaries` under their latest names."""
    import yaml

    path = next((path for name in ("meta.json", "meta.yaml") if (path := folder / name).exists()), None)
    where = f"{source}: {path and path.name}"
    try:
        text = decode(read_bytes(path), where) if path else "{}"  # Version 0.9 had none.
        meta = json.loads(text) if path and path.suffix == ".json" else yaml.safe_load(text)
    except (ValueError, yaml.YAMLError) as error:
        raise InputError(f"{where} cannot be read: {' '.join(str(error).split())}") from None
    require(isinstance(meta, dict), f"{where} holds no settings")
    features = {} if meta.get("features") in (None, "mfcc+deltas") else meta["features"]
    require(isinstance(features, dict), f"{where}: the setting features={features} is not supported")
    dictionaries = meta.get("dictionaries") if isinstance(meta.get("dictionaries"), dict) else {}
    named = {_RENAMED.get(key, key): value for key, value in features.items() if value is not None}
    return meta | {"features": named, "dictionaries": dictionaries}
