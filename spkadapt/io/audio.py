"""Audio files and streams: whatever libsndfile reads (WAV, FLAC, Opus, ...), and SPHERE."""

import io
import struct
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.io.codecs import Codec
from spkadapt.io.streams import Location, is_command, open_input, split_offset, write_bytes
from spkadapt.io.wire import Reader

FULL_SCALE = 32768.0
RATES = range(1000, 768_001)
_MOST_CHANNELS = 1024
_STREAMED_SIZE = 0x7FFF0000  # Programs that cannot seek back write 0, or a size at least this large.
_PLAIN_FORMAT = struct.Struct("<HHIIHH")


@dataclass(frozen=True, eq=False)
class Audio:
    """Samples (time x channels) on the scale of 16-bit integers, whatever the file's bit depth."""

    samples: F32
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate

    def channel(self, index: int | None) -> F32:
        """One channel, counted from 0. None is for audio that must have only one."""
        count = self.samples.shape[1]
        if index is None and count > 1:
            raise UtteranceError(f"the audio has {count} channels; choose one with --channel")
        if not 0 <= (index or 0) < count:
            raise UtteranceError(f"the audio has {count} channel(s), so there is no channel {index}")
        return np.ascontiguousarray(self.samples[:, index or 0])

    def loudest_channel(self) -> int:
        return int(self.samples.var(axis=0).argmax()) if self.samples.shape[1] > 1 and self.seconds else 0

    def cut(self, start: float, end: float | None) -> "Audio":
        if start < 0 or (end is not None and end <= start):
            raise UtteranceError(f"a segment cannot run from {start} to {'the end' if end is None else end}")
        last = None if end is None else round(end * self.rate)
        return Audio(self.samples[round(start * self.rate) : last], self.rate)


def resample(samples: F32, rate: int, new_rate: int) -> F32:
    if rate == new_rate or not len(samples):
        return samples
    from scipy.signal import resample_poly

    # The filter grows with the ratio's terms. Those of all usual rates are far below this bound.
    ratio = Fraction(min(rate, new_rate), max(rate, new_rate)).limit_denominator(20_000)
    up, down = ratio.as_integer_ratio()[:: 1 if new_rate < rate else -1]
    # SciPy's default filter starts to fall well below the Nyquist frequency, inside the top mel band.
    taps = np.sinc(np.arange(-48 * max(up, down), 48 * max(up, down) + 1) / max(up, down))
    taps *= np.kaiser(len(taps), 8.0)
    return resample_poly(samples, up, down, window=taps / taps.sum()).astype(np.float32)


def read_audio(location: Location) -> Audio:
    """Read a file, a `command |` or an entry of an archive. Raises UtteranceError if it is unusable."""
    try:
        with open_input(location) as stream:
            if split_offset(location)[1] is not None:
                return _parse_entry(Reader(stream, str(location)))
            data = stream.read()
        return decode_audio(data, str(location), streamed=location == "-" or is_command(location))
    except InputError as error:
        raise UtteranceError(str(error)) from None


def decode_audio(data: bytes, name: str, streamed: bool = False) -> Audio:
    if data.startswith(b"NIST_1A"):
        from spkadapt.io.sphere import decode_sphere

        audio = Audio(*decode_sphere(data, name))
    elif data[:4] == b"RIFF" and data[8:12] == b"WAVE":
        audio = _decode_wave(data, name, streamed)
    else:
        audio = _decode_with_libsndfile(data, name)
    if audio.rate not in RATES:
        raise UtteranceError(f"{name} claims a sample rate of {audio.rate} Hz; its header is damaged")
    if audio.samples.shape[1] > _MOST_CHANNELS:
        raise UtteranceError(f"{name} claims {audio.samples.shape[1]} channels; its header is damaged")
    return audio


def _decode_wave(data: bytes, name: str, streamed: bool) -> Audio:
    position, layout = 12, None
    while position + 8 <= len(data):
        chunk, size = struct.unpack_from("<4sI", data, position)
        position += 8
        if chunk == b"fmt " and position + _PLAIN_FORMAT.size <= len(data):
            layout = _PLAIN_FORMAT.unpack_from(data, position)
        if chunk == b"data" and layout:
            present = len(data) - position
            if present < size < _STREAMED_SIZE and not streamed:
                raise UtteranceError(f"{name} is truncated: {size} bytes of audio declared, {present} found")
            size = min(size or present, present)
            encoding, channels, rate, _, _, bits = layout
            if encoding == 1 and bits == 16 and channels:
                samples = np.frombuffer(data, "<i2", size // (2 * channels) * channels, position)
                return Audio(samples.reshape(-1, channels).astype(np.float32), rate)
            head = b"RIFF" + struct.pack("<I", position + size - 8) + data[8 : position - 4]
            return _decode_with_libsndfile(head + struct.pack("<I", size) + data[position:], name)
        position += size + size % 2
    raise UtteranceError(f"{name} is a WAV file without audio data; it is truncated or damaged")


def _decode_with_libsndfile(data: bytes, name: str) -> Audio:
    import soundfile

    class Unseekable(soundfile.SoundFile):
        """soundfile seeks after each read, which fails at the end of a stream of unknown length."""

        def seekable(self) -> bool:
            return False

    try:
        with Unseekable(io.BytesIO(data)) as file:
            # In blocks, because the header's length may be unknown or false.
            blocks = [np.zeros((0, file.channels), np.float32)]
            while len(block := file.read((1 << 19) // file.channels, "float32", always_2d=True)):
                blocks.append(block)
            rate, declared = file.samplerate, file.frames
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", error) if data else "it is empty"
        raise UtteranceError(f"{name} cannot be read as audio: {cause}") from None
    samples = np.concatenate(blocks)
    if data[:4] == b"fLaC" and len(samples) < declared < 1 << 36:
        raise UtteranceError(f"{name} is truncated: {declared} samples declared, {len(samples)} found")
    if not (np.abs(samples) < 1e6).all():
        raise UtteranceError(f"{name} holds samples that are infinite, not numbers, or far beyond full scale")
    return Audio(samples * np.float32(FULL_SCALE), rate)


def encode_wave(audio: Audio, floating: bool = False) -> bytes:
    """A 16-bit WAV file, clipped at full scale; or a floating-point one, which never clips."""
    samples: Array = audio.samples / np.float32(FULL_SCALE)
    if not floating:
        samples = np.clip(np.rint(audio.samples), -32768, 32767).astype("<i2")
    channels, width = samples.shape[1], samples.itemsize
    frame = channels * width
    layout = _PLAIN_FORMAT.pack(
        3 if floating else 1, channels, audio.rate, audio.rate * frame, frame, 8 * width
    )
    body = b"WAVEfmt " + struct.pack("<I", 16) + layout + b"data" + struct.pack("<I", samples.nbytes)
    return b"RIFF" + struct.pack("<I", len(body) + samples.nbytes) + body + samples.tobytes()


def write_audio(location: Location, samples: Array, rate: int, floating: bool = False) -> None:
    """Write one channel as a WAV file."""
    write_bytes(location, encode_wave(Audio(samples.astype(np.float32)[:, None], rate), floating))


def _parse_entry(reader: Reader) -> Audio:
    head = reader.peek(8)
    if head[:4] != b"RIFF" or len(head) < 8:
        reader.fail("expected WAV audio; a list of audio files needs 'scp:', not 'ark:'")
    return decode_audio(bytes(reader.take(8 + int.from_bytes(head[4:], "little"))), reader.name)


WAVE: Codec[Audio] = Codec(_parse_entry, lambda audio, _: encode_wave(audio), marked=False)
