"""Where attention finds its operands, and the parameters of the function that it builds."""

from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

Index = ir.Expr | int


@dataclass(frozen=True, eq=False)
class View:
    """A matrix for each head, as places in a flat tensor. A stride of zero broadcasts."""

    source: int | np.ndarray  # the position of one of the operator's inputs, or a constant; unused for the output
    starts: np.ndarray  # int32 [heads]
    row_stride: int
    column_stride: int

    @classmethod
    def of(cls, source: int | np.ndarray, places: np.ndarray) -> "View | None":
        """From each element's place, [heads, rows, columns]; None if strides cannot describe them."""
        _, rows, columns = places.shape
        row_stride = int(places[0, 1, 0] - places[0, 0, 0]) if rows > 1 else 0
        column_stride = int(places[0, 0, 1] - places[0, 0, 0]) if columns > 1 else 0
        steps = np.arange(rows)[:, None] * row_stride + np.arange(columns) * column_stride
        is_strided = all(np.array_equal(matrix, matrix[0, 0] + steps) for matrix in places)
        return cls(source, places[:, 0, 0].astype(np.int32), row_stride, column_stride) if is_strided else None

    def has_places_of(self, other: "View") -> bool:
        same_strides = (self.row_stride, self.column_stride) == (other.row_stride, other.column_stride)
        return same_strides and np.array_equal(self.starts, other.starts)


@dataclass(frozen=True, eq=False)
class Matrices:
    """A view in TIR."""

    buffer: ir.Var
    view: View
    starts: ir.Var | None = None  # a table, where the heads are not evenly spaced

    def place(self, head: Index, row: Index, column: Index = 0) -> Index:
        view = self.view
        if self.starts is not None:
            start = self.starts[head]
        else:
            start = int(view.starts[0]) + head * int(view.starts[:2][-1] - view.starts[0])
        return start + row * view.row_stride + column * view.column_stride

    def at(self, head: Index, row: Index, column: Index = 0) -> ir.Expr:
        return self.buffer[self.place(head, row, column)]


class Parameters:
    """The buffers of a function whose inputs and constants vary in number."""

    def __init__(self, inputs: tuple[tuple[int, str], ...]) -> None:
        self.inputs = [tirx.decl_buffer((size,), dtype, f"x{index}") for index, (size, dtype) in enumerate(inputs)]
        self.constants: dict[ir.Var, np.ndarray] = {}

    def constant(self, name: str, array: np.ndarray) -> ir.Var:
        buffer = tirx.decl_buffer((array.size,), array.dtype.name, name)
        self.constants[buffer] = array.reshape(-1)
        return buffer

    def matrices(self, view: View, buffer: ir.Var | None = None) -> Matrices:
        if buffer is None:
            buffer = self.inputs[view.source] if isinstance(view.source, int) else self.constant("mask", view.source)
        is_even = not np.diff(view.starts, 2).any()
        return Matrices(buffer, view, None if is_even else self.constant("head_starts", view.starts))
