"""The head of a quantised language model, whose logits are never rounded, and the embedding that is tied to it."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention.view import Index, Parameters
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.checked_index import checked_index
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .head_formats import HeadFormat, choose_format

_LOOKUP_COST, _SOFT_FLOAT_COST = 30, 90
# Cycles and instructions to turn a sum into its logit. M0 and M3 call the C library for that.
_LOGIT_COSTS = {"m0": (366, 290), "m3": (122, 98), "m4": (15, 9.3), "m7": (12, 9.3), "m55": (12.2, 10.2)}
_WITH_BIAS = 1.3


@dataclass(frozen=True, eq=False)
class TokenTable:
    """real = scales[:, None] * weights"""

    weights: np.ndarray  # int8 [vocabulary, depth]
    scales: np.ndarray  # float32 [vocabulary]
    zero_point: int  # of the head's input, which some formats fold into what they store


def _by_row(parameters: Parameters, name: str, vector: np.ndarray) -> Callable[[Index], ir.Expr]:
    if np.all(vector == vector[0]):
        return lambda _: tirx.const(float(vector[0]), "float32")
    return parameters.constant(name, vector.astype(np.float32)).__getitem__


@dataclass(frozen=True, eq=False)
class Logits(Operator):
    """int8 [depth] -> float32 [vocabulary]: gain * (table @ (x - zero_point)) + bias, from exact sums."""

    table: TokenTable
    gain: np.ndarray  # float32 [vocabulary], with the input's scale
    bias: np.ndarray

    def candidates(self, core: Core) -> Iterator[Candidate]:
        stored = choose_format(self.table.weights, self.table.zero_point, core)
        each = Cost(*_LOGIT_COSTS[core.pipeline], core) * (_WITH_BIAS if self.bias.any() else 1)
        cost = len(self.bias) * each + stored.cost()
        build = functools.partial(self._build, stored)
        yield Candidate(f"logits {stored.name}", cost, build, stored.weight_format, stored.nbytes)

    def _build(self, stored: HeadFormat) -> Kernel:
        rows, depth = self.table.weights.shape
        parameters, y = Parameters(((depth, "int8"),)), tirx.decl_buffer((rows,), "float32", "y")
        scale, gain, bias = (
            _by_row(parameters, *named)
            for named in (("scales", self.table.scales), ("gains", self.gain), ("biases", self.bias))
        )
        has_bias = bool(self.bias.any())

        @T.inline
        def finish(row: Index, total: ir.Expr) -> None:
            product = T.meta_var(T.Cast("float32", total) * scale(row) * gain(row))
            y[row] = product + bias(row) if has_bias else product

        body = stored.products(parameters, parameters.inputs[0], finish)
        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, y], body)
        return Kernel(function, tuple(parameters.constants.values()))


@dataclass(frozen=True, eq=False)
class TiedEmbedding(Operator):
    """A token [1] -> its row [depth], from the constants that `Logits` has for the same table."""

    table: TokenTable
    id_type: str
    output: Quantisation | None  # None for float32

    def candidates(self, core: Core) -> Iterator[Candidate]:
        stored = choose_format(self.table.weights, self.table.zero_point, core)
        cost = self.table.weights.shape[1] * (_LOOKUP_COST if core.fpu or not core.board else 3 * _SOFT_FLOAT_COST)
        name = "embedding tied" if self.output else "embedding float tied"
        yield Candidate(name, cost, functools.partial(self._build, stored), stored.weight_format, stored.nbytes)

    def _build(self, stored: HeadFormat) -> Kernel:
        (rows, depth), output = self.table.weights.shape, self.output
        parameters = Parameters(((1, self.id_type),))
        token, y = parameters.inputs[0], tirx.decl_buffer((depth,), "int8" if output else "float32", "y")
        weight, scale = stored.weight(parameters), _by_row(parameters, "scales", self.table.scales)

        def converted(real: ir.Expr) -> ir.Expr:
            if output is None:
                return real
            low, high = (tirx.const(limit - output.zero_point, "float32") for limit in (-128, 127))
            steps = tirx.min(tirx.max(real / tirx.const(output.scale, "float32"), low), high)
            return tirx.Cast("int8", tirx.Cast("int32", tirx.nearbyint(steps)) + output.zero_point)

        @T.prim_func
        def layer() -> None:
            row: T.int32 = checked_index(token[0], rows)
            step: T.float32 = scale(row)
            for k in range(depth):
                y[k] = converted(T.Cast("float32", weight(row, k)) * step)

        function = tirx.PrimFunc([token, *parameters.constants, y], layer.body)
        return Kernel(function, tuple(parameters.constants.values()))
