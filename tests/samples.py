"""What a release's sample files do when they are used, as numbers to compare."""

import dataclasses
import importlib
import pkgutil
import shutil
import tempfile
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.experiment.rows import read_rows
from spkadapt.io.audio.recording import Audio, write_audio
from spkadapt.io.kaldi.tables import read_table
from spkadapt.io.store.container import kind_of, load, stored_codec
from spkadapt.model.stats import SpeakerStats


def sound(number):
    """Two seconds of a tone that swells and glides, the same on every machine."""
    time = np.arange(32000) / 16000
    pitch = 300 * (number + 2) * (time + 0.1 * np.sin(5 * time))
    return 3000 * (1.05 + np.sin(7 * time)) * np.sin(2 * np.pi * pitch) + 200 * np.sin(1e7 * time**2)


def modules():
    """Every module of the package."""
    names = (module.name for module in pkgutil.walk_packages(spkadapt.__path__, "spkadapt."))
    return [importlib.import_module(name) for name in names if not name.endswith("__main__")]


def stored_classes():
    values = (value for module in modules() for value in vars(module).values())
    return {value for value in values if isinstance(value, type) and kind_of(value)}


def contents(folder):
    """Every stored object, by file."""
    files = (
        path for path in sorted(folder.rglob("*")) if path.is_file() and path.read_bytes()[:8] == b"SPKADAPT"
    )
    classes = stored_classes()
    objects = {str(path.relative_to(folder)): load(path, object, *classes) for path in files}
    objects["stats.ark"] = dict(read_table(f"ark:{folder}/stats.ark", stored_codec(SpeakerStats)))
    return objects | {
        "row": read_rows([folder / "row.json"]),
        "settings": spkadapt.System(folder / "system").settings,
    }


def parts(value):
    yield value
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from parts(part)


def behaviour(folder):
    found = {
        name: float(
            sum(np.abs(part, dtype=float).sum() for part in parts(value) if isinstance(part, np.ndarray))
        )
        for name, value in contents(folder).items()
    }
    system, audio = spkadapt.System(folder / "system"), Audio(sound(4).astype("f4")[:, None], 16000)
    for file in sorted(folder.glob("*.profiles")):
        adapted = spkadapt.read_profiles(file)["s0"].adapted(system)
        features = adapted.features(system.acoustics.front_end.features(audio, warp=adapted.warp))
        found[f"scores with {file.name}"] = float(adapted.scorer.log_likelihoods(features).max(axis=1).mean())
    for file in sorted(folder.glob("*.compensation")):
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(folder / "system", scratch, dirs_exist_ok=True)
            shutil.copyfile(file, f"{scratch}/compensation")
            write_audio(Path(scratch, "a.wav"), sound(4), 16000)
            data = spkadapt.data_from_files([f"{scratch}/a.wav"], "s")
            found[f"seconds with {file.name}"] = next(
                spkadapt.transcribe(spkadapt.System(scratch), data)
            ).seconds
    return found
