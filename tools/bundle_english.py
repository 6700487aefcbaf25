"""A build hook that copies PocketSphinx's English dictionary and trigram into our wheel.

Depending on pocketsphinx would take a compiler on Python 3.12 and 3.14, for which it has no wheel. The two
files are the same in all its wheels, so pip fetches one of those, whatever Python and platform this is.
"""

import hashlib
import runpy
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ANY_WHEEL = "--no-deps", "--only-binary=:all:", "--python-version=3.11", "--platform=manylinux2014_x86_64"


class BundleEnglish(BuildHookInterface):
    """Without a package index the build goes on, since only `english` needs the files."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Fetch the files, check them, and add them to the wheel with their licence."""
        release = runpy.run_path(str(Path(self.root, "spkadapt/graph/pocketsphinx_release.py")))
        self.scratch = tempfile.TemporaryDirectory()
        folder, requirement = Path(self.scratch.name), f"pocketsphinx=={release['VERSION']}"
        download = [sys.executable, "-m", "pip", "download", *ANY_WHEEL, f"--dest={folder}", requirement]
        if subprocess.run(download).returncode != 0:
            self.app.display_warning(f"pip could not fetch {requirement}: this build has no English data")
            return
        bundle = folder / "bundle"
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            for name, expected in release["SHA256"].items():
                content = wheel.read(f"pocketsphinx/{name}")
                if hashlib.sha256(content).hexdigest() != expected:
                    self.app.abort(f"{name} of {requirement} has the wrong checksum; check pip's index")
                (bundle / name).parent.mkdir(parents=True, exist_ok=True)
                (bundle / name).write_bytes(content)
            licence = wheel.read(f"pocketsphinx-{release['VERSION']}.dist-info/licenses/LICENSE")
            (bundle / "LICENSE").write_bytes(licence)
        build_data["force_include"][str(bundle)] = release["BUNDLE"]

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove what was fetched."""
        self.scratch.cleanup()
