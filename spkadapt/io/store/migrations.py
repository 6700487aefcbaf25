"""How objects that earlier releases stored become today's. Every migration is here.

A migration takes one object as the file describes it, with its arrays read, and returns its successor.
It names kinds and fields only, so it outlives any move of the classes. tests/formats has a sample of each.
"""

from collections.abc import Callable
from typing import Any

Node = dict[str, Any]


def _node(kind: str, **fields: Any) -> Node:
    return {"$kind": kind, "$version": 1, **fields}


def _cluster_counts(old: Node) -> Node:
    return _node("cluster-counts", clusters=old["clusters"], counts=old["counts"])


# In 0.1 a system's compensation held its settings within its basis. Now it is a step like any other.


def _vts(old: Node) -> Node:
    return _node("step", name="vts", method=old["options"], basis=old["gmm"])


def _frame_weights(old: Node) -> Node:
    return _node("step", name="noise-weights", method=old["options"], basis=_cluster_counts(old))


def _speaker_noise_weights(old: Node) -> Node:
    factors = {name: old[name] for name in ("core", "mixing", "average_voice")}
    basis = _node("tucker-weights", noise=_cluster_counts(old["noise"]), **factors)
    method = old["noise"]["options"] | {"$kind": "speaker-noise-options"}
    return _node("step", name="noise-tucker", method=method, basis=basis)


def _noise_type_weights(old: Node) -> Node:
    basis = _node("weights-by-type", types=old["types"], weights=old["weights"])
    method = _node("noise-type-options", known_noise=old["known"])
    return _node("step", name="noise-type", method=method, basis=basis)


def _system(old: Node) -> Node:
    """0.1 gave a compensated system the plan `si` because it could not enrol. No plan now lets it choose."""
    idle = "plan" in old and [choice["method"] for choice in old["plan"]] == ["si"]
    return old | {"$version": 2} | ({"plan": []} if idle else {})


def _front_end(old: Node) -> Node:
    """Up to 0.3 there was one source of features, whose settings were the front end's own."""
    source = {name: old[name] for name in ("frames", "bands", "noise", "target") if name in old}
    rest = {name: value for name, value in old.items() if name not in source}
    return rest | {"$version": 2, "source": _node("mel-source", **source)}


_MIGRATIONS: dict[tuple[str, int], Callable[[Node], Node]] = {
    ("vts", 1): _vts,
    ("frame-weights", 1): _frame_weights,
    ("speaker-noise-weights", 1): _speaker_noise_weights,
    ("noise-type-weights", 1): _noise_type_weights,
    ("system", 1): _system,
    ("front-end", 1): _front_end,
}


def migrated(node: Node) -> Node:
    """An object of any released kind and version, in today's form."""
    while migrate := _MIGRATIONS.get((node["$kind"], node["$version"])):
        node = migrate(node)
    return node
