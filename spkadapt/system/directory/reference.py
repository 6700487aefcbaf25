"""Statistics of a system's training speech, derived from its model so that every system has them."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F64
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.model.acoustic import AcousticModel

_USUAL_PAUSES, _PAUSE_RANGE = 0.3, (0.1, 0.5)


@dataclass(frozen=True, eq=False)
class Reference:
    """Normalised training speech.

    `speech` and `pause` are the mean statics of each, `spread` is the deviation of speech's, and `louder` how
    statics move for 1 dB of gain.
    """

    speech: F64
    pause: F64
    spread: F64
    louder: F64
    pause_share: float

    @property
    def decibels(self) -> F64:
        """The weights that read a level in dB off statics."""
        return self.louder / max(float(self.louder @ self.louder), 1e-30)

    @staticmethod
    def of(model: AcousticModel, front_end: FrontEnd, silence_phones: list[int]) -> "Reference":
        """A model records no counts, but a tree gives a phone about as many pdfs as its share of speech."""
        silent = model.entries_of_phones(silence_phones)
        masses = (model.occupancies(model.weights * side) for side in (silent, ~silent))
        of_pauses, of_speech = (mass / max(mass.sum(), 1e-10) for mass in masses)
        means, variances = model.means, model.variances

        # The statics that, held steady, come nearest to some final features.
        shift, precisions = front_end.static_shift().astype(np.float64), of_speech @ (1 / variances)
        to_statics = np.linalg.pinv((shift.T * precisions) @ shift, 1e-8) @ (shift.T * precisions)
        centres = (means - front_end.expand(np.zeros((1, shift.shape[1]), np.float32))) @ to_statics.T
        speech, pause, louder = of_speech @ centres, of_pauses @ centres, front_end.source.gain_direction()
        spread = np.sqrt(of_speech @ (variances @ to_statics.T**2 + (centres - speech) ** 2))
        share = _USUAL_PAUSES
        if front_end.subtracts_mean and speech @ louder > 0 > pause @ louder:  # Their mean was zero.
            share = float(np.clip(speech @ louder / ((speech - pause) @ louder), *_PAUSE_RANGE))
        return Reference(speech, pause, np.where(spread > 1e-6, spread, np.inf), louder, share)
