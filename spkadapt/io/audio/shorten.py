"""Decoder for 16-bit shorten streams (Robinson, 1994), the compression of the WSJ discs."""

import numpy as np

from spkadapt.core.arrays import I32, I64, U8
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native.jit import helper, kernel

MAGIC = b"ajkg"
DIFF3, QUIT, BLOCK_SIZE, BIT_SHIFT, LPC, ZERO, VERBATIM = 3, 4, 5, 6, 7, 8, 9
SIGNED_BIG_ENDIAN, SIGNED_LITTLE_ENDIAN = 3, 5
_LARGEST_BLOCK = 65535
_LARGEST_ORDER = 1024
_MOST_CHANNELS = 256
_LARGEST_RATIO = 2000  # Samples a byte; even digital silence at the usual block size stays below it.


def decode_shorten(data: bytes, channels: int, count: int, name: str) -> I32:
    """Interleaved samples of a stream that should hold `count` for each channel."""
    plausible = 0 < channels <= _MOST_CHANNELS and 0 <= count * channels <= _LARGEST_RATIO * len(data)
    if data[:4] != MAGIC or data[4:5] not in (b"\1", b"\2") or not plausible:
        raise UtteranceError(f"{name} does not hold the shorten data that its header declares")
    samples = np.zeros((count, channels), np.int32)
    shapes = 2, _LARGEST_ORDER, (channels, _LARGEST_ORDER + 1), (channels, _LARGEST_ORDER + _LARGEST_BLOCK)
    cursor, taps, means, buffers = (np.zeros(shape, np.int64) for shape in shapes)
    decoded = _decode(np.frombuffer(data, np.uint8, offset=5), data[4], cursor, taps, means, buffers, samples)
    if decoded < 0:
        raise UtteranceError(f"{name}: the shorten data is damaged, or is not 16-bit PCM")
    return samples[:decoded].ravel()


@helper
def _unsigned(data: U8, cursor: I64, low_bits: int) -> int:
    """A Rice code: a run of zeros, a one, then `low_bits` bits. Past the end, cursor[1] is set."""
    position, end, value = cursor[0], 8 * len(data), 0
    while position < end and not data[position >> 3] >> (7 - (position & 7)) & 1:
        position += 1
        value += 1
    position += 1
    if position + low_bits > end or low_bits > 32:
        cursor[1] = 1
        return 0
    for bit in range(position, position + low_bits):
        value = value << 1 | data[bit >> 3] >> (7 - (bit & 7)) & 1
    cursor[0] = position + low_bits
    return value


@helper
def _signed(data: U8, cursor: I64, low_bits: int) -> int:
    folded = _unsigned(data, cursor, low_bits + 1)
    return ~(folded >> 1) if folded & 1 else folded >> 1


@helper
def _long(data: U8, cursor: I64) -> int:
    return _unsigned(data, cursor, _unsigned(data, cursor, 2))


@helper
def _divide(total: int, count: int) -> int:
    """Division towards zero, as in C."""
    return total // count if total >= 0 else -(-total // count)


@kernel
def _decode(
    data: U8, version: int, cursor: I64, taps: I64, recent_means: I64, buffers: I64, samples: I32
) -> int:
    kind, channels, block = _long(data, cursor), _long(data, cursor), _long(data, cursor)
    max_order, means, skipped = _long(data, cursor), _long(data, cursor), _long(data, cursor)
    if kind != SIGNED_BIG_ENDIAN and kind != SIGNED_LITTLE_ENDIAN:
        return -1
    if (
        channels != samples.shape[1]
        or max(max_order, means, skipped) > _LARGEST_ORDER
        or min(block, max_order, means, skipped) < 0
    ):
        return -1
    for _ in range(skipped):
        _unsigned(data, cursor, 7)
    past = max(3, max_order)
    shift = channel = done = 0
    while done < len(samples):
        command = _unsigned(data, cursor, 2)
        if cursor[1] or command == QUIT:
            break
        if command == BLOCK_SIZE:
            block = _long(data, cursor)
        elif command == BIT_SHIFT:
            shift = _unsigned(data, cursor, 2)
        elif command == VERBATIM:
            for _ in range(min(_unsigned(data, cursor, 5), len(data))):
                _unsigned(data, cursor, 8)
        elif command > VERBATIM or not 0 < block <= _LARGEST_BLOCK or shift > 31:
            return -1
        else:
            x = buffers[channel]
            bits = 0 if command == ZERO else _unsigned(data, cursor, 3)
            offset = 0
            if means:
                offset = _divide(recent_means[channel, :means].sum() + (version > 1) * (means // 2), means)
                offset >>= shift * (version > 1)
            order = _unsigned(data, cursor, 2) if command == LPC else 0
            if order > past:
                return -1
            for j in range(order):
                taps[j] = _signed(data, cursor, 5)
            for i in range(past, past + block):
                if command == ZERO:
                    x[i] = 0
                    continue
                prediction = offset
                if command == 1:
                    prediction = x[i - 1]
                elif command == 2:
                    prediction = 2 * x[i - 1] - x[i - 2]
                elif command == DIFF3:
                    prediction = 3 * (x[i - 1] - x[i - 2]) + x[i - 3]
                elif command == LPC:
                    weighted = 32 * (version > 1)
                    for j in range(order):
                        weighted += taps[j] * (x[i - j - 1] - offset)
                    prediction += weighted >> 5
                x[i] = prediction + _signed(data, cursor, bits)
            if cursor[1]:
                break
            mean = _divide(x[past : past + block].sum() + (version > 1) * (block // 2), block)
            recent_means[channel, means] = mean << shift * (version > 1)
            for j in range(means):
                recent_means[channel, j] = recent_means[channel, j + 1]
            for i in range(min(block, len(samples) - done)):
                # There is no checksum, but after a wrong bit the prediction soon leaves the range.
                if not -32768 >> shift <= x[past + i] <= 32767 >> shift:
                    return -1
                samples[done + i, channel] = x[past + i] << shift
            for j in range(past):
                x[j] = x[block + j]
            channel = (channel + 1) % channels
            if channel == 0:
                done += block
    return min(done, len(samples))
