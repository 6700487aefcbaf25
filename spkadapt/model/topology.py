"""HMM topologies, as in a lang directory's `topo`."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.io.kaldi.wire import Reader, Writer
from spkadapt.io.store.container import stored

MOST_PHONES = 100_000
_IN_STATE = "<PdfClass>", "<Transition>", "</State>", "<ForwardPdfClass>"
_NOT_HMM = "self-loops with pdfs of their own (chain models) are not supported; use a GMM system's files"


@stored("hmm-state")
@dataclass(frozen=True)
class HmmState:
    """A state and its transitions. The last state of an HMM has neither a pdf class (-1) nor transitions."""

    pdf_class: int
    targets: list[int]
    probabilities: list[float]


@stored("topology")
@dataclass(frozen=True)
class Topology:
    """`hmms[i]` is the HMM of the phones `phones[i]`."""

    phones: list[list[int]]
    hmms: list[list[HmmState]]

    def __post_init__(self) -> None:
        listed = [phone for group in self.phones for phone in group]
        valid = len(self.phones) == len(self.hmms) and listed and len(set(listed)) == len(listed)
        valid = valid and 0 < min(listed) <= max(listed) < MOST_PHONES
        require(valid, "the topology's phone lists are invalid")
        for hmm in self.hmms:
            require(len(hmm) > 1 and not hmm[-1].targets, "an HMM must end in a state without transitions")
            for number, state in enumerate(hmm[:-1]):
                require(state.targets.count(number) < 2, "a state of an HMM has two self-loops")
                emits = 0 <= state.pdf_class < len(hmm)
                require(emits, "every state of an HMM but the last must have a pdf class")
                paired = 0 < len(state.targets) == len(state.probabilities)
                inside = all(0 <= target < len(hmm) for target in state.targets)
                possible = all(0 < p <= 1 for p in state.probabilities)
                require(paired and inside and possible, "an HMM has an invalid transition")

    @once
    def hmm_of(self) -> dict[int, list[HmmState]]:
        """Each phone's HMM, in the order of the phones."""
        return dict(sorted((phone, hmm) for group, hmm in zip(self.phones, self.hmms) for phone in group))

    @staticmethod
    def standard(speech: list[int], silence: list[int]) -> "Topology":
        """Kaldi's: three states left to right for speech, five with free movement for silence."""
        end = HmmState(-1, [], [])
        forward = [HmmState(state, [state, state + 1], [0.75, 0.25]) for state in range(5)]
        free = [HmmState(state, [i + (state > 0) for i in range(4)], [0.25] * 4) for state in range(4)]
        return Topology([speech, silence], [[*forward[:3], end], [*free, forward[4], end]])


def parse_topology(reader: Reader) -> Topology:
    """Read Kaldi's <Topology>, binary or text."""
    reader.expect("<Topology>")
    phones, hmms = _parse_binary(reader) if reader.binary else _parse_text(reader)
    with reader.checking():
        return Topology(phones, hmms)


def _parse_binary(reader: Reader) -> tuple[list[list[int]], list[list[HmmState]]]:
    reader.integers()
    entry_of_phone = reader.integers()
    count = reader.integer()
    if count == -1:
        reader.fail(_NOT_HMM)
    hmms = []
    for _ in range(count):
        hmm = []
        for _ in range(reader.integer()):
            pdf_class = reader.integer()
            pairs = [(reader.integer(), reader.real()) for _ in range(reader.integer())]
            hmm.append(HmmState(pdf_class, [pair[0] for pair in pairs], [pair[1] for pair in pairs]))
        hmms.append(hmm)
    reader.expect("</Topology>")
    return [np.flatnonzero(entry_of_phone == entry).tolist() for entry in range(len(hmms))], hmms


def _parse_text(reader: Reader) -> tuple[list[list[int]], list[list[HmmState]]]:
    phones, hmms = [], []
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        phones.append(reader.numbers(iter(reader.token, "</ForPhones>"), np.int32).tolist())
        hmm: list[HmmState] = []
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            if reader.integer() != len(hmm):
                reader.fail("the states of an HMM must be numbered in order from 0")
            pdf_class, targets, probabilities = -1, [], []
            while (token := reader.expect(*_IN_STATE)) != "</State>":
                if token == "<ForwardPdfClass>":
                    reader.fail(_NOT_HMM)
                if token == "<PdfClass>":
                    pdf_class = reader.integer()
                else:
                    targets.append(reader.integer())
                    probabilities.append(reader.real())
            hmm.append(HmmState(pdf_class, targets, probabilities))
        hmms.append(hmm)
    return phones, hmms


def format_topology(writer: Writer, topology: Topology) -> None:
    """Write Kaldi's <Topology>."""
    if not writer.binary:
        writer.data += ("\n".join(_text_lines(topology)) + "\n").encode()
        return
    entry_of_phone = np.full(max(topology.hmm_of) + 1, -1)
    for entry, group in enumerate(topology.phones):
        entry_of_phone[group] = entry
    writer.token("<Topology>")
    writer.integers(list(topology.hmm_of))
    writer.integers(entry_of_phone)
    writer.integer(len(topology.hmms))
    for hmm in topology.hmms:
        writer.integer(len(hmm))
        for state in hmm:
            writer.integer(state.pdf_class)
            writer.integer(len(state.targets))
            for target, probability in zip(state.targets, state.probabilities):
                writer.integer(target)
                writer.real(probability)
    writer.token("</Topology>")


def _text_lines(topology: Topology) -> list[str]:
    lines = ["<Topology> "]
    for group, hmm in zip(topology.phones, topology.hmms):
        phones = "".join(f"{phone} " for phone in group)
        lines += ["<TopologyEntry> ", "<ForPhones> ", phones, "</ForPhones> "]
        for number, state in enumerate(hmm):
            pdf_class = f"<PdfClass> {state.pdf_class} " if state.pdf_class >= 0 else ""
            moves = "".join(f"<Transition> {t} {p:.7g} " for t, p in zip(state.targets, state.probabilities))
            lines.append(f"<State> {number} {pdf_class}{moves}</State> ")
        lines.append("</TopologyEntry> ")
    return [*lines, "</Topology> "]
