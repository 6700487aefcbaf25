"""LZW decompression for Unix `compress`, the format of the language models on the WSJ discs."""

from collections.abc import Iterator

from spkadapt.core.errors import InputError, require

MAGIC = b"\x1f\x9d"
_CLEAR = 256
_FIRST_WIDTH = 9


def uncompress(data: bytes, name: object) -> Iterator[bytes]:
    """The original bytes, in pieces."""
    damaged = f"{name} is a damaged compress (.z) file"
    require(data[:2] == MAGIC and len(data) > 2 and _FIRST_WIDTH <= data[2] & 0x1F <= 16, damaged)
    widest, clears = data[2] & 0x1F, data[2] >> 7
    initial = [bytes([value]) for value in range(256)] + ([b""] if clears else [])
    table, previous, width, position = list(initial), b"", _FIRST_WIDTH, 3
    # Codes come in groups of eight. When their width changes, the rest of a group is padding.
    while group := data[position : position + width]:
        position += width
        bits, pieces = int.from_bytes(group, "little"), []
        for _ in range(8 * len(group) // width):
            bits, code = divmod(bits, 1 << width)
            if clears and code == _CLEAR:
                table, previous, width = list(initial), b"", _FIRST_WIDTH
                break
            if code > len(table) or (code == len(table) and not previous):
                raise InputError(damaged)
            entry = table[code] if code < len(table) else previous + previous[:1]
            if previous and len(table) < 1 << widest:
                table.append(previous + entry[:1])
            pieces.append(previous := entry)
            if len(table) == 1 << width and width < widest:
                width += 1
                break
        yield b"".join(pieces)
