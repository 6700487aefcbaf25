"""Writers of the packed formats on the WSJ discs: shorten inside SPHERE, and Unix compress."""

import itertools

import numpy as np

DIFF0, DIFF1, DIFF2, DIFF3, QUIT, BLOCK_SIZE, BIT_SHIFT, LPC, ZERO, VERBATIM = range(10)
_POLYNOMIALS = {DIFF0: [], DIFF1: [1], DIFF2: [2, -1], DIFF3: [3, -3, 1]}
_LPC_BITS = 5


def _unsigned(value, bits):
    return "0" * (value >> bits) + format(1 << bits | value & (1 << bits) - 1, "b")


def _signed(value, bits):
    return _unsigned(2 * value if value >= 0 else 2 * ~value + 1, bits + 1)


def _long(value):
    return _unsigned(value.bit_length(), 2) + _unsigned(value, value.bit_length())


def _towards_zero(total, count):
    return int(np.sign(total)) * (abs(int(total)) // count)


class _Channel:
    """What the decoder will know of a channel: its last samples, and the means of its last blocks."""

    def __init__(self, version, order, means):
        self.modern, self.order = version > 1, order
        self.past, self.means = np.zeros(max(3, order), np.int64), [0] * means

    def encode(self, block, shift, command):
        count = len(self.means)
        offset = _towards_zero(sum(self.means) + self.modern * (count // 2), count) if count else 0
        offset >>= shift * self.modern
        signal = np.concatenate([self.past, block])
        lagged = np.stack([signal[len(self.past) - lag : -lag] for lag in range(1, len(self.past) + 1)], 1)
        residuals = {c: block - lagged[:, : len(p)] @ np.array(p, np.int64) for c, p in _POLYNOMIALS.items()}
        residuals[DIFF0] = block - offset
        coefficients = ""
        if command == LPC:
            centred = lagged[:, : self.order] - offset
            fit = np.linalg.lstsq(centred, block - offset, rcond=None)[0]
            taps = np.rint(np.clip(fit, -4, 4) * 2**_LPC_BITS).astype(np.int64)
            residuals[LPC] = block - offset - (centred @ taps + (self.modern << _LPC_BITS) >> _LPC_BITS)
            coefficients = _unsigned(self.order, 2) + "".join(_signed(t, _LPC_BITS) for t in taps.tolist())
        elif command is None:
            command = min(residuals, key=lambda c: np.abs(residuals[c]).sum())
        mean = _towards_zero(block.sum() + self.modern * (len(block) // 2), len(block))
        self.past, self.means = signal[-len(self.past) :], [*self.means, mean << shift * self.modern][1:]
        if not block.any():
            return _unsigned(ZERO, 2)
        bits = int(np.log2(1 + np.abs(residuals[command]).mean()))
        body = "".join([_signed(value, bits) for value in residuals[command].tolist()])
        return _unsigned(command, 2) + _unsigned(bits, 3) + coefficients + body


def shorten(samples, version=2, commands=(None,), block=256, order=0, means=4, verbatim=b""):
    """A stream of 16-bit samples (time x channels). `commands` take turns; None is the best polynomial."""
    samples = np.asarray(samples, np.int64).reshape(len(samples), -1)
    little_endian = 5
    out = [_long(value) for value in (little_endian, samples.shape[1], block, order, means, 0)]
    if verbatim:
        out += [_unsigned(VERBATIM, 2), _unsigned(len(verbatim), 5), *(_unsigned(b, 8) for b in verbatim)]
    channels = [_Channel(version, order, means) for _ in samples.T]
    turns, shift = itertools.cycle(commands), 0
    for start in range(0, len(samples), block):
        frames = samples[start : start + block]
        if len(frames) < block:
            out += [_unsigned(BLOCK_SIZE, 2), _long(len(frames))]
        for channel, values in zip(channels, frames.T):
            used = int(np.bitwise_or.reduce(values))
            if used and (unused := (used & -used).bit_length() - 1) != shift:
                shift = unused
                out += [_unsigned(BIT_SHIFT, 2), _unsigned(shift, 2)]
            out.append(channel.encode(values >> shift, shift, next(turns)))
    bits = "".join([*out, _unsigned(QUIT, 2)])
    bits += "0" * (-len(bits) % 32)
    return b"ajkg" + bytes([version]) + int(bits, 2).to_bytes(len(bits) // 8, "big")


def sphere(body, count, channels=1, coding="pcm", byte_format="01", width=2, rate=16000):
    """A SPHERE file around encoded samples."""
    numbers = {"channel_count": channels, "sample_count": count, "sample_rate": rate, "sample_n_bytes": width}
    texts = {"sample_byte_format": byte_format, "sample_coding": coding}
    lines = ["NIST_1A", "   1024", *(f"{name} -i {value}" for name, value in numbers.items())]
    lines += [*(f"{name} -s{len(value)} {value}" for name, value in texts.items()), "end_head", ""]
    return "\n".join(lines).encode().ljust(1024) + body


def shortened_sphere(samples, version=2, **details):
    coding = f"pcm,embedded-shorten-v{'2.00' if version > 1 else '1.09'}"
    channels = np.size(samples) // len(samples)
    return sphere(shorten(samples, version, **details), len(samples), channels, coding)


def compress(data, widest=16):
    """What `compress -b WIDEST` could write; the table is cleared as soon as it is full."""
    out, group, width = bytearray([0x1F, 0x9D, 0x80 | widest]), [], 9
    table, current = {}, None

    def flush(size):
        out.extend(sum(code << width * place for place, code in enumerate(group)).to_bytes(size, "little"))
        group.clear()

    def emit(code, ends_group=False):
        group.append(code)
        if ends_group or len(group) == 8:
            flush(width)

    for byte in data:
        if current is None or (current, byte) in table:
            current = byte if current is None else table[current, byte]
            continue
        free = 257 + len(table)
        grows = free == 1 << width and width < widest
        emit(current, grows)
        width += grows
        table[current, byte], current = free, byte
        if free == 1 << widest:
            emit(256, True)
            table, width = {}, 9
    if current is not None:
        emit(current)
    flush(-(-len(group) * width // 8))
    return bytes(out)
