"""What attention computes, and the integer formats in which it does so.

1. A logit is the exact product of a query and a key, shifted by a few bits where a bias needs a finer unit.
2. Its exponential, relative to the row's greatest, is an entry of a table of 2^x, shifted right.
3. Its weight is that exponential, scaled and rounded. A row's scale makes its weights sum to `total`, or makes the
   greatest 255 if that is finer. `total` is chosen so that not even roundings which all pull one way cost more than
   2.5 steps, up to the limit of 2^15 - 1. Eight bits alone would lose the many small weights beside a dominant one.
4. The exact sum of weights times values is normalised last, by the sum of the exponentials before they were rounded.
"""

import math
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .mask import LOGIT_LIMIT, Mask, Selection, only_removes

MOST_KEYS = 8192
BYTE_WEIGHT, GREATEST_WEIGHT = 255, 2**15 - 1
_NEGLIGIBLE = 24.0  # a score this far behind another has no weight
_FINEST_UNIT, _BIAS_UNIT = 2.0**-23, 2.0**-12  # of a logit, and what a biased logit should have
_ROUNDING_STEPS = 2.5


@dataclass(frozen=True, eq=False)
class Rounding:
    """A run of roundings and scalings in a QDQ file: real -> step * steps[first.quantise(real) + 128]."""

    first: Quantisation
    steps: np.ndarray  # int16 [256]
    step: float

    @property
    def is_single(self) -> bool:
        return np.array_equal(self.steps, np.arange(-128, 128) - self.first.zero_point)


@dataclass(frozen=True, eq=False)
class Softmax:
    """From products to probabilities, in the order of the fields."""

    gain: float = 1.0
    score_rounding: Rounding | None = None
    mask: Mask = ()
    late_gain: float = 1.0
    masked_rounding: Rounding | None = None
    probability_rounding: Rounding | None = None


@dataclass(frozen=True, eq=False)
class Numerics:
    """Multipliers have 31 bits of fraction and stay below a half, so that SMMULR can take them doubled."""

    product_step: float  # the real score for a product of 1
    product_shift: int  # to the left, or if negative to the right
    rounded_shift: int  # from the steps of `score_rounding` to logits
    unit: float  # the real score for a logit of 1, where the mask is applied
    reach: float  # no score can make up for a bias this far behind another
    needs_true_scores: bool  # otherwise the keys' zero point is left in, since it moves a whole row alike
    exponent_shift: int  # (logit - greatest << shift) * multiplier is in steps of the table
    exponent_multiplier: int
    table: np.ndarray  # int32; its first entry is the exponential of the greatest logit
    total: float
    output_gain: float  # output steps for a step of the values

    @property
    def table_bits(self) -> int:
        return self.table.size.bit_length() - 1


def choose_numerics(
    softmax: Softmax, keys: int, depth: int, inputs: tuple[Quantisation, ...], output: Quantisation
) -> Numerics | None:
    """None where 32 bits cannot hold the range, or 15-bit weights are too coarse for the output's scale."""
    query, key, value = inputs
    output_gain = value.scale / output.scale
    product_step = query.scale * key.scale * softmax.gain
    product_limit = depth * 255 * 255
    if keys > MOST_KEYS or product_limit > LOGIT_LIMIT or output_gain * math.sqrt(max(keys, 128)) > 1400:
        return None

    early, late, mask = softmax.score_rounding, softmax.masked_rounding, softmax.mask
    step, limit = (early.step, 255) if early else (product_step, product_limit)
    reach = 2 * limit * step + _NEGLIGIBLE / softmax.late_gain
    is_biased = not only_removes(mask, reach) or (early is not None and len(mask) > 1)
    true_step = step * softmax.late_gain
    shift = min(0, math.floor(math.log2(true_step / _FINEST_UNIT)))
    if is_biased and true_step > _BIAS_UNIT:
        shift = min(math.ceil(math.log2(true_step / _BIAS_UNIT)), (LOGIT_LIMIT // limit).bit_length() - 1)
    unit = step / 2.0**shift
    if not late and is_biased and unit * softmax.late_gain * max(output_gain, 1) > 2.0**-7:
        return None
    if (early and product_step / early.first.scale >= 2**30 / product_limit) or not 1e-30 < step < 1e20:
        return None

    peak = 2 ** min(23, 31 - keys.bit_length())
    if late or (early and shift == 0 and not is_biased):
        table, factor = _table_of_steps(late.step if late else true_step, peak), 1.0
    else:
        size = 1024 if output_gain > 4 or softmax.probability_rounding else 256
        table = np.array([round(peak * 2 ** (index / size)) for index in range(size)], np.int32)
        factor = min(unit * softmax.late_gain, _NEGLIGIBLE) * size / math.log(2)
    exponent_shift = max(0, math.frexp(factor * 1.001)[1] + 1)

    if rounding := softmax.probability_rounding:
        total, output_gain = 1 / rounding.first.scale, output_gain * rounding.step
        if total >= peak / 2 or output_gain >= 0.499 or rounding.steps[rounding.first.zero_point + 128] != 0:
            return None
    else:
        farthest_value = max(127 - value.zero_point, value.zero_point + 128)
        total = math.ceil(keys / 2 * farthest_value * output_gain / _ROUNDING_STEPS)
        total = min(max(total, BYTE_WEIGHT), GREATEST_WEIGHT)

    replaces = any(isinstance(term, Selection) and term.replaces for term in mask)
    return Numerics(
        product_step,
        0 if early or late else max(shift, -31),
        max(shift, -31),
        unit,
        reach,
        bool(early or late) or (replaces and (is_biased or len(mask) > 1)),
        exponent_shift,
        round(factor * 2.0 ** (31 - exponent_shift)),
        table,
        total,
        output_gain,
    )


def _table_of_steps(step: float, peak: int) -> np.ndarray:
    """Exact exponentials for logits that are int8. Many keys share each, so an error would not average out.

    A logit n steps behind the greatest reads entry 256 - n and halves it.
    """
    return np.array([peak, *(round(2 * peak * math.exp((index - 256) * step)) for index in range(1, 256))], np.int32)
