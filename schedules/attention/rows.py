"""What attention does to one query's row between its microkernels: a QDQ file's roundings, and the row's scale."""

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply, fixed_point
from tvm_tiny.schedules.kernel import script as T

from .kernels import shifted, wide
from .mask import MaskReader
from .numerics import BYTE_WEIGHT, Numerics, Softmax
from .view import Index, Parameters

_WHOLE_WEIGHT_SHIFT = 8  # a weight that is already rounded passes through `weigh` with this many zero bits


def _long(value: Index) -> ir.Expr:
    return tirx.const(value, "int64") if isinstance(value, int) else tirx.Cast("int64", value)


def _quotient(dividend: int, divisor: ir.Expr) -> ir.Expr:
    return wide(tirx.truncdiv(tirx.const(dividend, "uint64"), tirx.Cast("uint64", divisor)))


class ScoreRounder:
    """Turns true products into logits by way of the int8 scores that a QDQ file has, before or after its mask."""

    def __init__(self, softmax: Softmax, numerics: Numerics, reader: MaskReader, parameters: Parameters) -> None:
        self.early, self.late = softmax.score_rounding, softmax.masked_rounding
        self.softmax, self.numerics, self.reader = softmax, numerics, reader
        last = self.late or self.early
        self.steps = parameters.constant("score_steps", last.steps) if last and not last.is_single else None
        self.reals = None
        if self.early and self.late:
            # A table, since a C compiler may fuse a product with the mask's addition on some cores and not others.
            reals = self.early.steps.astype(np.float32) * np.float32(self.early.step)
            self.reals = parameters.constant("scores", reals)

    def logit(self, product: ir.Expr, head: Index, query: Index, key: Index) -> ir.Expr:
        if self.late:
            if self.reals is not None:
                score = self.reals[self._round_product(product) + 128]
            else:
                score = tirx.Cast("float32", product) / tirx.const(1 / self.numerics.product_step, "float32")
            first = self.late.first
            scale = tirx.const(first.scale / self.softmax.late_gain, "float32")
            steps = self.reader.applied(score, head, query, key) / scale
            low, high = (tirx.const(limit - first.zero_point, "float32") for limit in (-128, 127))
            rounded = wide(tirx.nearbyint(tirx.min(tirx.max(steps, low), high))) + first.zero_point
            return rounded if self.steps is None else wide(self.steps[rounded + 128])
        if self.early:
            rounded = self._round_product(product)
            steps = rounded - self.early.first.zero_point if self.steps is None else wide(self.steps[rounded + 128])
            return shifted(steps, self.numerics.rounded_shift)
        return product

    def _round_product(self, product: ir.Expr) -> ir.Expr:
        """To the nearest int8, ties to even, since scales that are powers of two make ties common."""
        assert self.early
        multiplier, shift = fixed_point(self.numerics.product_step / self.early.first.scale)
        exact, right = _long(product) * _long(multiplier), 31 - shift
        if multiplier % 2**20:  # then ties are too rare to pay for
            steps = wide((exact + _long(2 ** (right - 1))) >> right)
        else:
            steps = wide((exact + _long(2 ** (right - 1) - 1) + (exact >> right & _long(1))) >> right)
        return tirx.max(tirx.min(steps + self.early.first.zero_point, 127), -128)


class RowScaler:
    """Chooses a row's two multipliers: from exponentials to weights, and from sums to the output."""

    def __init__(self, softmax: Softmax, numerics: Numerics, parameters: Parameters) -> None:
        self.rounding, self.peak = softmax.probability_rounding, int(numerics.table[0])
        self.scaled_total = round(numerics.total * 2**31)
        self.weights = None
        if self.rounding:
            self.output_multiplier = round(numerics.output_gain * 2**31)
            weights = self.rounding.steps[self.rounding.first.zero_point + 128 :]
            self.greatest_step = len(weights) - 1
            if not self.rounding.is_single or numerics.total >= self.greatest_step + 0.5:
                self.weights = parameters.constant("probability_steps", weights)
        else:
            self.output_multiplier = round(numerics.output_gain / numerics.total * 2**31)
        # Above this sum of exponentials, weights that added up to `total` would not fill a byte.
        self.flat_sum = min(int(numerics.total * self.peak / BYTE_WEIGHT), 2**31 - 1)
        self.flat_dividend = round(numerics.output_gain * self.peak / BYTE_WEIGHT * 2**31)

    @T.inline
    def scale(self, total: ir.Expr, logits: ir.Var, at: Index, count: Index, multipliers: ir.Var) -> None:
        """`total` is the sum of the exponentials at `logits[at]`, or zero if every key is masked."""
        multipliers[0] = BYTE_WEIGHT * 2**31 // self.peak
        multipliers[1] = self.output_multiplier
        if self.rounding is not None:
            multipliers[0] = _quotient(self.scaled_total, T.max(total, self.peak))
        elif total > self.flat_sum:
            multipliers[1] = _quotient(self.flat_dividend, total)
        else:
            multipliers[0] = _quotient(self.scaled_total, T.max(total, self.peak))
        if self.weights is not None:
            for n in range(count):
                step: T.int32 = T.min(doubling_high_multiply(logits[at + n], multipliers[0]), self.greatest_step)
                logits[at + n] = wide(self.weights[step]) << _WHOLE_WEIGHT_SHIFT
            multipliers[0] = 2 ** (31 - _WHOLE_WEIGHT_SHIFT)
