"""Compiling the kernels of recognition on other cores, while a first run works towards needing them.

`python -m spkadapt.cli.compiling` is such a helper. Any number may run, as each kernel is claimed by one.
"""

import atexit
import importlib
import subprocess
import sys
from typing import Any

from spkadapt.core.parallel import available_cores

_MOST_HELPERS = 3
# Each kernel with its arguments' dimensions. Those that take long, but are not needed first, lead.
KERNELS = {
    "search.kernels.advance": "122221222111110000001222211212220",
    "search.rescore._expand": "12210011112111111111",
    "model.kernels.state_likelihoods": "2122111022",
    "search.viterbi._advance": "12211112122211120210022111111111",
    "search.thinning._mark": "11111110222121",
    "model.kernels.entry_posteriors": "2111221110112111",
    "search.tracing.prune_tokens": "22222011",
    "search.confidence._add_matches": "21113113",
    "search.thinning._sort_nodes": "1111",
    "io.fst.lattice._count_from_end": "001112",
    "adapt.rows._add_scatters": "2222222",
    "graph.training._explore": "122111021211",
    "frontend.spectrum._analyse": "10000011112211",
}


def listed() -> list[tuple[Any, tuple[int, ...]]]:
    """The kernels themselves, and those dimensions."""
    names = ((*name.rsplit(".", 1), ranks) for name, ranks in KERNELS.items())
    return [
        (getattr(importlib.import_module(f"spkadapt.{module}"), name), tuple(map(int, ranks)))
        for module, name, ranks in names
    ]


def start_helpers() -> None:
    """They are stopped when this process ends."""
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    for _ in range(min(available_cores() - 1, _MOST_HELPERS)):
        atexit.register(subprocess.Popen([sys.executable, "-P", "-m", __name__], **quiet).kill)


if __name__ == "__main__":
    from spkadapt.core.native.cache import compile_ahead

    for kernel, ranks in listed():
        compile_ahead(kernel.__wrapped__, kernel.signature_for(ranks))
