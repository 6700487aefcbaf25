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
    "graph.determinisation._determinise": "12210022122111111111111221",
    "graph.context._explore": "1221001102121111",
    "search.kernels.advance": "12222122211111000000122222211111111120",
    "graph.hmm._find_ids": "11111201211121",
    "graph.hmm._join_hmms": "121111211112",
    "search.rescore._expand": "12210011112111111111",
    "model.kernels.state_likelihoods": "2122111022",
    "frontend.spectrum._analyse": "10000001111311",
    "search.thinning._mark": "11111110222121",
    "search.tracing.prune_tokens": "22222011",
    "frontend.encoder.layers._attend": "231314141232",
    "frontend.encoder.products._product": "2413112",
    "search.viterbi._advance": "12211112122211120210022111111111",
    "model.kernels.entry_posteriors": "2111221110112111",
    "search.determinise._determinise": "111121110001221111122212222",
    "search.confidence._add_matches": "21113113",
    "adapt.rows._add_scatters": "222222",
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
