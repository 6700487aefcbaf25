"""Tables of speakers' parameters, as `--adapt=METHOD[,BASIS],RSPECIFIER` names them."""

import contextlib
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.bases import read_basis
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.method import Part
from spkadapt.core.errors import require
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import TableLookup
from spkadapt.methods import registry
from spkadapt.model.acoustic import AcousticModel

_KEPT_SPEAKERS = 4


def parse_adaptation(text: str) -> tuple[Step, str]:
    """The method with its basis, and the table's specifier."""
    name, _, table = text.partition(",")
    basis_file = None
    if not is_specifier(table):
        basis_file, _, table = table.partition(",")
    require(
        is_specifier(table),
        f"--adapt={text}: expected METHOD[,BASIS],RSPECIFIER, as in nmf,nmf.basis,ark:nmf.ark",
    )
    method = registry.find(name).method
    require(
        Part.FRONT_END not in method.changes,
        "a warp applies to audio: give the table to compute-mfcc-feats as --vtln-map",
    )
    needed = method.basis_type and method.needs_basis
    require(basis_file or not needed, f"{name} needs its basis: --adapt={name},BASIS,{table}")
    require(not basis_file or method.basis_type, f"{name} has no basis: --adapt={name},{table}")
    return Step(name, method, read_basis(basis_file, method)), table


class SpeakerModels:
    """Adapted models by utterance, or by speaker if there is no `utt2spk`. Use it in a `with` block."""

    def __init__(
        self, model: AcousticModel, specs: Sequence[str], utt2spk: Mapping[str, str] | None = None
    ) -> None:
        parsed = [parse_adaptation(text) for text in specs]
        self.chain = Chain(Adapted.of(model), [step for step, _ in parsed])
        self._utt2spk = utt2spk
        self._tables = [TableLookup(table, step.method.codec, utt2spk) for step, table in parsed]
        self._recent: dict[str, Adapted] = {}
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._open = contextlib.ExitStack()
        for table in self._tables:
            self._open.enter_context(table)
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.__exit__(*error)

    def __getitem__(self, key: str) -> Adapted:
        speaker = key if self._utt2spk is None else self._utt2spk.get(key, "")
        with self._lock:
            if speaker not in self._recent:
                self._recent[speaker] = self.chain.apply([table[key] for table in self._tables])
                if len(self._recent) > _KEPT_SPEAKERS:
                    del self._recent[next(iter(self._recent))]
            return self._recent[speaker]
