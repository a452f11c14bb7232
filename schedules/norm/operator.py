"""LayerNorm and RMSNorm along rows, in integers alone."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium
from .statistics import Statistics

_MAX_SHIFT = 16  # of Helium's narrowing shift
_MIN_SHIFT = 10  # with gains that leave less, the slope's rounding would show
_MAX_BIAS = 2**12  # in output steps; likewise, for a large product that a large bias cancels
_HEADER_WORDS = 2


@dataclass(frozen=True, eq=False)
class Norm(Operator):
    """y = clamp((upper_word(normalised * gains) + biases) / 2^shift), ties upward, for x [rows, width]."""

    rows: int
    statistics: Statistics
    gains: np.ndarray  # int32 [width]
    biases: np.ndarray  # int32 [width], with the zero point
    shift: int

    @classmethod
    def of(
        cls,
        rows: int,
        gamma: np.ndarray,
        beta: np.ndarray,
        epsilon: float,
        source: Quantisation,
        result: Quantisation,
        *,
        centred: bool,
    ) -> "Norm | None":
        """LayerNorm if `centred`, otherwise RMSNorm. None if it could be more than a step out."""
        gains, biases = (vector.astype(np.float64).reshape(-1) / result.scale for vector in (gamma, beta))
        if not (0 <= epsilon < math.inf and np.isfinite(gains).all() and np.all(np.abs(biases) <= _MAX_BIAS)):
            return None
        statistics = Statistics.of(gains.size, None if centred else source.zero_point, epsilon / source.scale**2)
        if statistics is None:
            return None
        shift = min(_MAX_SHIFT, statistics.fraction_bits - 1 - math.frexp(np.abs(gains).max() * 1.001)[1])
        if shift < _MIN_SHIFT:
            return None
        gains = np.rint(gains * 2.0 ** (32 + shift - statistics.fraction_bits))
        biases = np.rint((biases + result.zero_point) * 2**shift)
        return cls(rows, statistics, gains.astype(np.int32), biases.astype(np.int32), shift)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        rows, width = self.rows, self.statistics.width
        name = "layer_norm" if self.statistics.centre is None else "rms_norm"
        if core.isa is Isa.HELIUM:
            body = functools.partial(helium.norm, self.statistics, self.shift)
            yield Candidate(f"{name} helium", body(rows).cost(core), functools.partial(self._build, core.isa, body))
        elif core.isa is Isa.DSP:
            for block in blocks_for(width):
                body = functools.partial(dsp.norm, self.statistics, self.shift, block)
                cost = body(rows).cost(core)
                yield Candidate(f"{name} dsp x{block}", cost, functools.partial(self._build, core.isa, body))
        else:
            yield Candidate(name, rows * (80 + 23 * width), functools.partial(self._build, core.isa))

    def _pack(self, lanes: int, rounding: int) -> np.ndarray:
        """Epsilon's low and high word; then, for each `lanes` channels, their gains, and biases + rounding."""
        header = np.array([self.statistics.epsilon], "<u8").view("<i4")
        vectors = (self.gains, self.biases + rounding)
        groups = [np.pad(vector, (0, -vector.size % lanes)).reshape(-1, lanes) for vector in vectors]
        return np.concatenate([header, np.concatenate(groups, 1).reshape(-1)])

    def _build(self, isa: Isa, assembly: Callable[[int], Assembly] | None = None) -> Kernel:
        statistics, width, shift, half = self.statistics, self.statistics.width, self.shift, 1 << (self.shift - 1)
        lanes, packed_half = (4, 0) if isa is Isa.HELIUM else (1, half)  # Helium's shift itself rounds
        constants = self._pack(lanes, packed_half)
        words = constants.size

        @T.prim_func
        def row(
            x: T.Buffer((width,), "int8"), packed: T.Buffer((words,), "int32"), y: T.Buffer((width,), "int8")
        ) -> None:
            total: T.int32 = 0
            squares: T.int32 = 0
            for i in range(width):
                total += T.Cast("int32", x[i])
                squares += T.Cast("int32", x[i]) * T.Cast("int32", x[i])
            epsilon: T.uint64 = T.Cast("uint64", T.Cast("uint32", packed[1])) << 32
            epsilon += T.Cast("uint64", T.Cast("uint32", packed[0]))
            line = T.alloc_local((2,), "uint32")
            statistics.compute(total, squares, epsilon, line)
            for i in range(width):
                at = T.meta_var(_HEADER_WORDS + i // lanes * 2 * lanes + i % lanes)
                normalised: T.int32 = T.Cast("int32", T.Cast("uint32", x[i]) * line[0] + line[1])
                scaled: T.int32 = T.Cast("int32", T.Cast("int64", normalised) * T.Cast("int64", packed[at]) >> 32)
                y[i] = saturate((scaled + packed[at + lanes] + (half - packed_half)) >> shift)

        intrinsic = RowIntrinsic("norm", row, assembly=assembly)
        return Kernel(intrinsic.schedule(self.rows, self.rows), (constants,), in_place=(0,))
