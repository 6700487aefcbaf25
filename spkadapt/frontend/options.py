"""Settings of the mel filter bank and MFCC features. Names and defaults are Kaldi's."""

from dataclasses import dataclass

from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.io.store.container import stored

WINDOWS = ("povey", "hamming", "hanning", "rectangular", "sine", "blackman")


@stored("frame-options")
@dataclass(frozen=True)
class FrameOptions(Options):
    """How audio becomes power spectra."""

    sample_frequency: float = option(
        16000.0, "Sample rate that the features are defined at, in Hz.", low=1000, high=768000
    )
    frame_length: float = option(25.0, "Frame length in milliseconds.", low=2, high=1000)
    frame_shift: float = option(10.0, "Frame shift in milliseconds.", low=1, high=1000)
    dither: float = option(1.0, "Standard deviation of the noise added to the samples.", low=0, high=1e4)
    seed: int = option(0, "Seed of the dither, which also depends on the utterance key.", low=0)
    preemphasis_coefficient: float = option(0.97, "Pre-emphasis coefficient.", low=0, high=1)
    remove_dc_offset: bool = option(True, "Subtract each frame's mean.")
    window_type: str = option("povey", "Window function.", WINDOWS)
    blackman_coeff: float = option(0.42, "Constant of the generalised Blackman window.", low=0, high=1)
    round_to_power_of_two: bool = option(True, "Pad frames to a power of two for the FFT.")
    snip_edges: bool = option(True, "Keep only whole frames; otherwise reflect the signal at its ends.")
    raw_energy: bool = option(True, "Measure frame energy before pre-emphasis and windowing.")
    allow_downsample: bool = option(False, "Resample audio of a higher sample rate.")
    allow_upsample: bool = option(False, "Resample audio of a lower sample rate.")
    channel: int = option(
        -1, "Channel to use, from 0; -1 takes the first, and warns if there are more.", low=-1
    )

    @property
    def rate(self) -> int:
        """The sample rate in whole Hz."""
        return round(self.sample_frequency)

    @property
    def window_size(self) -> int:
        """Samples in a frame."""
        return int(self.sample_frequency * 0.001 * self.frame_length)

    @property
    def shift_size(self) -> int:
        """Samples from one frame to the next."""
        return int(self.sample_frequency * 0.001 * self.frame_shift)

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return self.shift_size / self.rate

    @property
    def fft_size(self) -> int:
        """Samples in a frame with its padding."""
        return 1 << (self.window_size - 1).bit_length() if self.round_to_power_of_two else self.window_size

    @property
    def num_bins(self) -> int:
        """Bins of a spectrum, from 0 Hz to the Nyquist frequency."""
        return self.fft_size // 2 + 1


@stored("fbank-options")
@dataclass(frozen=True)
class FbankOptions(Options):
    """How power spectra become mel filterbank features."""

    num_mel_bins: int = option(23, "Number of triangular mel bands.", low=3, high=1024)
    low_freq: float = option(20.0, "Lower edge of the mel bank in Hz.", low=0)
    high_freq: float = option(0.0, "Upper edge in Hz; zero or less counts down from the Nyquist frequency.")
    vtln_low: float = option(100.0, "Lower knee of the VTLN warping function in Hz.")
    vtln_high: float = option(
        -500.0, "Upper knee in Hz; less than zero counts down from the Nyquist frequency."
    )
    use_energy: bool = option(False, "Add the log frame energy as a feature.")
    energy_floor: float = option(0.0, "Floor on the frame energy.", low=0, high=1e30)
    htk_compat: bool = option(False, "Put energy or C0 last, as HTK does.")
    use_log_fbank: bool = option(True, "Take the logarithm of the band energies.")
    use_power: bool = option(True, "Use the power spectrum; otherwise the magnitude.")
    power_mean: float = option(
        0.0,
        "Exponent of power-mean normalisation of the bands (the thesis uses 0.3); 0 is off.",
        low=0,
        high=2,
    )

    @property
    def dim(self) -> int:
        """Static features in a frame."""
        return self.num_mel_bins + self.use_energy


@stored("mfcc-options")
@dataclass(frozen=True)
class MfccOptions(FbankOptions):
    """How power spectra become mel cepstra."""

    use_energy: bool = option(True, "Replace C0 by the log frame energy.")
    num_ceps: int = option(13, "Number of cepstra, C0 included.", low=1)
    cepstral_lifter: float = option(22.0, "Liftering constant; 0 is off.", low=0, high=1000)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.num_ceps <= self.num_mel_bins, "--num-ceps cannot exceed --num-mel-bins")
        require(self.use_log_fbank, "cepstra need --use-log-fbank=true")

    @property
    def dim(self) -> int:
        """Static features in a frame; energy takes the place of C0."""
        return self.num_ceps
