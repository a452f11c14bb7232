"""The indices of the largest or smallest elements along an axis. TVM's own sort needs its runtime."""

from tvm import tirx

from tvm_tiny.schedules.kernel import script as T


def top_k_indices(shape: tuple[int, int, int], dtype: str, count: int, *, largest: bool) -> tirx.PrimFunc:
    """Along the middle axis, best first, by insertion. Of equal elements the earlier comes first."""
    outer, extent, inner = shape
    beats = tirx.GT if largest else tirx.LT

    @T.prim_func(s_tir=True)
    def top_k(x: T.Buffer(shape, dtype), best: T.Buffer((outer, count, inner), "int64")) -> None:
        for row, column, index in T.grid(outer, inner, extent):
            slot: T.int32 = T.min(index, count)
            while slot > 0 and beats(x[row, index, column], x[row, best[row, slot - 1, column], column]):
                if slot < count:
                    best[row, slot, column] = best[row, slot - 1, column]
                slot = slot - 1
            if slot < count:
                best[row, slot, column] = T.Cast("int64", index)

    return top_k
