"""Adam (Kingma and Ba, 2015), over named arrays."""

from collections.abc import Mapping

import numpy as np

from spkadapt.core.arrays import F32

_MOMENTUM, _MEMORY = 0.9, 0.98


class Adam:
    """Keeps the running moments of each array's gradient."""

    def __init__(self) -> None:
        self._moments: dict[str, F32] = {}
        self._steps = 0

    def directions(self, gradients: Mapping[str, F32]) -> dict[str, F32]:
        """What to subtract from each array, at a learning rate of 1."""
        self._steps += 1
        correction = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        directions = {}
        for name, gradient in gradients.items():
            if name not in self._moments:
                self._moments[name] = np.zeros((2, *gradient.shape), np.float32)
            mean, square = self._moments[name]
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient * gradient - square)
            directions[name] = correction * mean / (np.sqrt(square) + 1e-12)
        return directions
