"""Ways to damage a file."""

import json
import math
import re
import struct
import zlib

import numpy as np

INTEGERS = [0, 1, 2, 3, 7, 40, 255, 65536, 2**24 - 1, 2**30, 2**31 - 1, -1, -2, -(2**31)]
REALS = [
    0.0,
    -0.0,
    1e-40,
    1e-9,
    0.5,
    -5.0,
    1e8,
    -1e8,
    1e20,
    -1e20,
    3e38,
    -3e38,
    math.inf,
    -math.inf,
    math.nan,
]
WORDS = ["", "9" * 5000, "1e999", "1_0", "²", "\u00a0", "\n", "[", "]", "<eps>", "#0", "<s>", "</s>", "a_B"]
JSON_VALUES = [None, True, "", "x", [], {}, [[]], 10**400, *INTEGERS, *REALS]
CONTAINER = struct.Struct("<8sIIQ")


def pick(rng, items):
    return items[rng.integers(len(items))]


def mutate(rng, data):
    for _ in range(pick(rng, [1, 1, 1, 2, 4])):
        start = data.find(b"SPKADAPT")
        if start >= 0 and rng.random() < 0.9:
            data = data[:start] + _mutate_container(rng, data[start:])
        else:
            data = pick(rng, [_mutate_word] * 3 + [_mutate_bytes] if b"\0" not in data else [_mutate_bytes])(
                rng, data
            )
    return data


def _mutate_bytes(rng, data):
    """Half of the changes fall near the start, where headers are."""
    place = int(rng.integers(pick(rng, [len(data), min(len(data), 100)]) + 1))
    size, other = int(rng.geometric(0.2)), int(rng.integers(len(data) + 1))
    removed, inserted = pick(
        rng,
        [
            (1, rng.bytes(1)),
            (1, bytes([pick(rng, [0, 1, 2, 3, 255])])),
            (1, bytes(byte ^ 1 << int(rng.integers(8)) for byte in data[place : place + 1])),
            (4, struct.pack("<i", pick(rng, INTEGERS))),
            (4, struct.pack("<f", pick(rng, REALS))),
            (size, data[other : other + size]),
            pick(rng, [(size, b""), (0, rng.bytes(size)), (len(data), b"")]),
        ],
    )
    return data[:place] + inserted + data[place + removed :]


def _mutate_word(rng, data):
    found = list(re.finditer(pick(rng, [rb"[-\d.]+", rb"[-\d.]+", rb"\S+", rb".*\n"]), data))
    if not found:
        return data
    start, end = pick(rng, found).span()
    new = pick(
        rng, [pick(rng, found)[0], *(str(pick(rng, items)).encode() for items in (INTEGERS, REALS, WORDS))]
    )
    return data[:start] + new + data[end:]


def _mutate_container(rng, data):
    """Change a value or an array's cell, and mend the checksum, so that the damage gets past it."""
    try:
        magic, version, text_size, array_size = CONTAINER.unpack_from(data)
        tree = [json.loads(data[CONTAINER.size :][:text_size])]
    except (struct.error, ValueError):
        return data
    rest = data[CONTAINER.size + text_size :]
    arrays = bytearray(rest[:array_size])
    if len(arrays) >= 8 and rng.random() < 0.5:
        layout, values = pick(rng, [("<i", INTEGERS), ("<f", REALS), ("<d", REALS)])
        struct.pack_into(layout, arrays, 4 * rng.integers(len(arrays) // 4 - 1), pick(rng, values))
    else:
        holder, key = _pick_slot(rng, tree)
        other, other_key = _pick_slot(rng, tree)
        if holder is not tree and rng.random() < 0.15:
            del holder[key]
        else:
            holder[key] = json.loads(json.dumps(pick(rng, [other[other_key], *3 * [pick(rng, JSON_VALUES)]])))
    text = json.dumps(tree[0]).encode()
    body = CONTAINER.pack(magic, version, len(text), len(arrays)) + text + arrays
    return body + struct.pack("<I", zlib.crc32(body)) + rest[array_size + 4 :]


def _pick_slot(rng, holder):
    key = pick(rng, list(holder) if isinstance(holder, dict) else np.arange(len(holder)))
    deeper = isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.95
    return _pick_slot(rng, holder[key]) if deeper else (holder, key)
