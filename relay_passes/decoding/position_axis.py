"""Where the positions of a sequence lie in a tensor, and how each operator moves them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Shape = Sequence[int]


@dataclass(frozen=True)
class PositionAxis:
    """Index i of the axis belongs to position i // inner % length. Heads may share the axis with the positions."""

    axis: int  # counted from the end, so that broadcasting leaves it as it is
    inner: int
    length: int

    def stride(self, shape: Shape) -> int:
        """The elements from one position to the next."""
        return self.inner * math.prod(shape[len(shape) + self.axis + 1 :])

    def step_shape(self, shape: Shape) -> tuple[int, ...]:
        """That of one position's part."""
        return tuple(size // self.length if i - len(shape) == self.axis else size for i, size in enumerate(shape))

    def at(self, axis: int) -> "PositionAxis":
        return PositionAxis(axis, self.inner, self.length)

    def reshaped(self, old: Shape, new: Shape) -> "PositionAxis | None":
        """None if the new shape splits the positions between axes."""
        stride = self.stride(old)
        for axis in range(-1, -len(new) - 1, -1):
            behind = math.prod(new[len(new) + axis + 1 :])
            if stride % behind == 0 and new[axis] % (stride // behind * self.length) == 0:
                return PositionAxis(axis, stride // behind, self.length)
        return None

    def locate(self, places: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """For flat places in the tensor: their positions, and their places in that position's part."""
        stride = self.stride(shape)
        return places // stride % self.length, places // (stride * self.length) * stride + places % stride

    def by_position(self, array: np.ndarray) -> np.ndarray:
        """[length, *step_shape], for an array that has the axis at its full size."""
        axis = array.ndim + self.axis
        parts = array.reshape(*array.shape[:axis], -1, self.length, self.inner, *array.shape[axis + 1 :])
        return np.moveaxis(parts, axis + 1, 0).reshape(self.length, *self.step_shape(array.shape))
