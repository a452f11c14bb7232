"""The meaning of an int8 tensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Quantisation:
    """real = scale * (integer - zero_point), for a whole int8 tensor."""

    scale: float
    zero_point: int

    def quantise(self, real: ArrayLike) -> np.ndarray:
        """As ONNX's QuantizeLinear: divide in float32, round ties to even, saturate."""
        with np.errstate(over="ignore"):
            steps = np.rint(np.asarray(real, np.float32) / np.float32(self.scale))
        return np.clip(steps + self.zero_point, -128, 127).astype(np.int8)

    def dequantise(self, integers: ArrayLike) -> np.ndarray:
        return (np.asarray(integers, np.int32) - self.zero_point).astype(np.float32) * np.float32(self.scale)
