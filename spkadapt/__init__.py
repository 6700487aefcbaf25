"""Fast speaker adaptation and noise compensation for GMM-HMM speech recognition (ASR).

The names in `__all__` are the public interface; docs/api.md describes them. Everything else may change.
Their examples run after `import spkadapt` in the folder that `spkadapt demo` leaves, by default exp/demo.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Here, because the command, `python -m spkadapt` and the API all pass this line before any POSIX-only import.
if sys.platform == "win32":
    sys.exit(
        "spkadapt: error: it runs on Linux and macOS. On Windows, use WSL: "
        "run 'wsl --install', and install spkadapt in the Linux that this sets up"
    )

if TYPE_CHECKING:
    from spkadapt.core.errors import InputError, SpkadaptError
    from spkadapt.core.tally import Tally
    from spkadapt.evaluate.wer import count_errors
    from spkadapt.io.data.datadir import DataDir, Utterance, data_from_files, read_data_dir
    from spkadapt.io.kaldi.matrices import read_matrices, write_matrices
    from spkadapt.system.align.alignments import Alignment
    from spkadapt.system.directory.system import System
    from spkadapt.system.enrol.profiles import Profile, read_profiles, write_profiles
    from spkadapt.system.jobs import align, enrol, transcribe
    from spkadapt.system.outputs import write_results
    from spkadapt.system.recognise.language import with_language
    from spkadapt.system.transcribe.listener import Listener, LiveResult
    from spkadapt.system.transcribe.transcript import Transcript

__all__ = [
    "Alignment",
    "DataDir",
    "InputError",
    "Listener",
    "LiveResult",
    "Profile",
    "SpkadaptError",
    "System",
    "Tally",
    "Transcript",
    "Utterance",
    "__version__",
    "align",
    "count_errors",
    "data_from_files",
    "enrol",
    "read_data_dir",
    "read_matrices",
    "read_profiles",
    "transcribe",
    "with_language",
    "write_matrices",
    "write_profiles",
    "write_results",
]
# Imported on first use, lightest first, so that commands start quickly.
_MODULES = (
    "core.errors",
    "core.tally",
    "io.kaldi.matrices",
    "io.data.datadir",
    "evaluate.wer",
    "system.enrol.profiles",
    "system.recognise.language",
    "system.outputs",
    "system.jobs",
    "system.transcribe.listener",
)


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if value := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return value
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
