"""The phonetic decision tree, which maps a phone in context and a pdf class to a pdf."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import I32, I64, Array, Mask, offsets_of, rows_of
from spkadapt.core.errors import InputError, require
from spkadapt.core.native.jit import helper
from spkadapt.core.parallel import once
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.kaldi.wire import Reader, Writer, reading
from spkadapt.io.store.container import stored
from spkadapt.model.topology import Topology
from spkadapt.model.transitions import Transitions

PDF_CLASS = -1  # The key of the pdf class; keys from 0 are positions in the window of phones.
LEAF, SPLIT, TABLE, NULL = "CE", "SE", "TE", "NULL"
_WIDEST = 9
_MOST_PHONES = 1 << 16


@stored("tree-node")
@dataclass
class Node:
    """A leaf's `key` is its pdf. A split's first child is for `values`; a table has one for each value."""

    kind: str
    key: int = 0
    values: list[int] = field(default_factory=list)
    children: list[int] = field(default_factory=list)


class FlatTree(NamedTuple):
    """The nodes for kernels. `answers` (nodes x values) is true for the values of a split."""

    is_leaf: I32
    is_split: I32
    keys: I32
    offsets: I64
    children: I32
    answers: Mask


@helper
def find_pdf(tree: FlatTree, window: I32, pdf_class: int) -> int:
    """`Tree.pdf`, or -1 if the tree has none."""
    node = 0
    while not tree.is_leaf[node]:
        branch = pdf_class if tree.keys[node] == PDF_CLASS else window[tree.keys[node]]
        if tree.is_split[node]:
            branch = not (branch < tree.answers.shape[1] and tree.answers[node, branch])
        if branch >= tree.offsets[node + 1] - tree.offsets[node]:
            return -1
        node = tree.children[tree.offsets[node] + branch]
    return tree.keys[node]


@stored("tree")
@dataclass(frozen=True, eq=False)
class Tree:
    """Node 0 is the root, and children come after their parents."""

    width: int
    centre: int
    nodes: list[Node]

    def __post_init__(self) -> None:
        possible = 0 <= self.centre < self.width <= _WIDEST
        require(possible and self.nodes, "the tree has an impossible context width")
        for number, node in enumerate(self.nodes):
            shaped = node.kind in (LEAF, NULL, TABLE) or (node.kind == SPLIT and len(node.children) == 2)
            keyed = 0 <= node.key < 2**24 if node.kind == LEAF else PDF_CLASS <= node.key < self.width
            ordered = all(number < child < len(self.nodes) for child in node.children)
            require(shaped and keyed and ordered, "the tree has an invalid node")

    @once
    def num_pdfs(self) -> int:
        """One more than the highest pdf at a leaf."""
        return max((node.key for node in self.nodes if node.kind == LEAF), default=-1) + 1

    @once
    def flat(self) -> FlatTree:
        """The nodes as arrays, for `find_pdf`."""
        rows = [(node.kind == LEAF, node.kind == SPLIT, node.key) for node in self.nodes]
        leaves, splits, keys = np.array(rows, np.int32).T.copy()
        offsets = offsets_of([len(node.children) for node in self.nodes])
        children = np.array([child for node in self.nodes for child in node.children], np.int32)
        values = np.fromiter(itertools.chain.from_iterable(node.values for node in self.nodes), np.int64)
        numbers = rows_of(offsets_of([len(node.values) for node in self.nodes]))
        is_phone = (values >= 0) & (values < _MOST_PHONES)
        answers = np.zeros((len(self.nodes), values[is_phone].max(initial=0) + 1), bool)
        answers[numbers[is_phone], values[is_phone]] = True
        return FlatTree(leaves, splits, keys, offsets, children, answers)

    @once
    def _value_sets(self) -> list[frozenset[int]]:
        return [frozenset(node.values) for node in self.nodes]

    def _child(self, number: int, value: int) -> int | None:
        node = self.nodes[number]
        if node.kind == SPLIT:
            return node.children[value not in self._value_sets[number]]
        return node.children[value] if value < len(node.children) else None

    def pdf(self, window: Sequence[int], pdf_class: int) -> int:
        """The pdf of a pdf class, for the centre of a window of phones."""
        event = (*window, pdf_class)
        number: int | None = 0
        while number is not None:
            node = self.nodes[number]
            if node.kind == LEAF:
                return node.key
            number = self._child(number, event[node.key])
        phones = list(window)
        raise InputError(f"the tree has no pdf for the phones {phones}; is it this lang directory's tree?")

    def possible_pdfs(self, phone: int, pdf_class: int) -> set[int]:
        """The pdfs that a phone's pdf class can have, in any context."""
        known = {self.centre: phone, PDF_CLASS: pdf_class}
        pdfs, seen, waiting = set(), set(), [0]
        while waiting:
            node = self.nodes[number := waiting.pop()]
            if number in seen:  # Branches may share a node.
                continue
            seen.add(number)
            if node.kind == LEAF:
                pdfs.add(node.key)
            elif node.key not in known:
                waiting += node.children
            elif (child := self._child(number, known[node.key])) is not None:
                waiting.append(child)
        return pdfs

    def transitions(self, topology: Topology) -> Transitions:
        """An untrained transition model for this tree."""
        triples = [
            (phone, number, pdf)
            for phone, hmm in topology.hmm_of.items()
            for number, state in enumerate(hmm[:-1])
            for pdf in self.possible_pdfs(phone, state.pdf_class)
        ]
        return Transitions.initial(topology, triples)

    @staticmethod
    def monophone(topology: Topology, phone_sets: list[list[int]]) -> "Tree":
        """One pdf for each pdf class of each set of phones."""
        nodes = [Node(TABLE), Node(NULL)]
        nodes[0].children = [1] * (max(topology.hmm_of) + 1)
        pdfs = 0
        for phones in phone_sets:
            classes = max(state.pdf_class for phone in phones for state in topology.hmm_of[phone]) + 1
            for phone in phones:
                nodes[0].children[phone] = len(nodes)
            first_leaf = len(nodes) + 1
            nodes.append(Node(TABLE, PDF_CLASS, children=list(range(first_leaf, first_leaf + classes))))
            nodes += [Node(LEAF, pdfs + pdf_class) for pdf_class in range(classes)]
            pdfs += classes
        return Tree(1, 0, nodes)


def frame_contexts(transitions: Transitions, alignment: Array, width: int, centre: int) -> I32:
    """Each frame's window of phones (frames x width), with 0 beyond the utterance's ends."""
    phones, bounds = transitions.split_phones(alignment)
    padded = np.pad(phones, (centre, width - centre - 1))
    return padded[rows_of(bounds)[:, None] + np.arange(width)]


def read_tree(location: Location) -> Tree:
    """Read Kaldi's `tree`, binary or text."""
    with reading(location) as reader:
        reader.expect("ContextDependency")
        width, centre = reader.integer(), reader.integer()
        reader.expect("ToPdf")
        nodes = _parse_nodes(reader)
        reader.expect("EndContextDependency")
        with reader.checking():
            return Tree(width, centre, nodes)


def _parse_nodes(reader: Reader) -> list[Node]:
    nodes: list[Node] = []
    unfinished: list[tuple[Node, int]] = []
    while unfinished or not nodes:
        if unfinished:
            parent, size = unfinished[-1]
            if len(parent.children) >= size:
                reader.expect("}" if parent.kind == SPLIT else ")")
                unfinished.pop()
                continue
            parent.children.append(len(nodes))
        node = Node(reader.expect(LEAF, SPLIT, TABLE, NULL))
        nodes.append(node)
        if node.kind != NULL:
            node.key = reader.integer()
        if node.kind == SPLIT:
            node.values = reader.integers().tolist()
        if node.kind in (SPLIT, TABLE):
            unfinished.append((node, 2 if node.kind == SPLIT else reader.integer()))
            reader.expect("{" if node.kind == SPLIT else "(")
    return nodes


def write_tree(location: Location, tree: Tree, binary: bool = True) -> None:
    """Write Kaldi's `tree`."""
    writer = Writer(binary)
    writer.token("ContextDependency")
    writer.integer(tree.width)
    writer.integer(tree.centre)
    writer.token("ToPdf")
    waiting: list[int | str] = [0]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            writer.token(item)
            writer.newline()
            continue
        node = tree.nodes[item]
        writer.token(node.kind)
        if node.kind != NULL:
            writer.integer(node.key)
        if node.kind == SPLIT:
            writer.integers(node.values)
        elif node.kind == TABLE:
            writer.integer(len(node.children), unsigned=True)
        if node.kind in (SPLIT, TABLE):
            opening, closing = "{}" if node.kind == SPLIT else "()"
            writer.token(opening)
            waiting += [closing, *reversed(node.children)]
    writer.token("EndContextDependency")
    write_bytes(location, bytes(writer.data))
