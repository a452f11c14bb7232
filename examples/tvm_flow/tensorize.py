"""Tensorize a PrimFunc of your own with tvm_tiny's intrinsic, and run it on the emulated core."""

import numpy as np
from tvm import ir, relax, s_tir, tirx
from tvm.script import tirx as T

import tvm_tiny

TARGET = "cortex-m7"


@T.prim_func(s_tir=True)
def similarities(a: T.Buffer((8, 128), "int8"), b: T.Buffer((6, 128), "int8"), c: T.Buffer((8, 6), "int32")) -> None:
    for row, column, depth in T.grid(8, 6, 128):
        with T.sblock("dot"):
            i, j, k = T.axis.remap("SSR", [row, column, depth])
            with T.init():
                c[i, j] = 0
            c[i, j] = c[i, j] + T.Cast("int32", a[i, k]) * T.Cast("int32", b[j, k])


def tensorized(function: tirx.PrimFunc, target: str) -> tirx.PrimFunc:
    schedule = s_tir.Schedule(function)
    block = schedule.get_sblock("dot")
    rows, columns, depth = schedule.get_loops(block)
    (i, tile_i), (j, tile_j) = schedule.split(rows, [None, 2]), schedule.split(columns, [None, 2])
    k, tile_k = schedule.split(depth, [None, 64])
    schedule.reorder(i, j, k, tile_i, tile_j, tile_k)
    schedule.decompose_reduction(block, k)
    schedule.tensorize(tile_i, tvm_tiny.intrinsics.dot_int8(target, 64))
    return schedule.mod["main"]


def calling(function: tirx.PrimFunc) -> ir.IRModule:
    builder = relax.BlockBuilder()
    a, b = ir.Var("a", relax.TensorType((8, 128), "int8")), ir.Var("b", relax.TensorType((6, 128), "int8"))
    with builder.function("main", [a, b]):
        name = builder.add_func(function.without_attr("global_symbol"), "similarities")
        builder.emit_func_output(builder.emit(relax.call_tir(name, [a, b], relax.TensorType((8, 6), "int32"))))
    return builder.get()


def main() -> None:
    rng = np.random.default_rng(0)
    sample = {"a": rng.integers(-128, 128, (8, 128), np.int8), "b": rng.integers(-128, 128, (6, 128), np.int8)}
    for name, function in (("plain", similarities), ("tensorized", tensorized(similarities, TARGET))):
        module = tvm_tiny.compile(calling(function), TARGET)
        np.testing.assert_array_equal(module.run(sample), sample["a"].astype(np.int32) @ sample["b"].T)
        print(f"{name}: {module.profile(sample).instructions:,} emulated instructions")


if __name__ == "__main__":
    main()
