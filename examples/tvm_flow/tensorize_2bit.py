"""A loop of your own over 2-bit weights: classify each change between two frames of a sensor."""

import numpy as np
from tvm import ir, relax, s_tir, tirx
from tvm.script import tirx as T

import tvm_tiny
from tvm_tiny.intrinsics import PackedDense

TARGET = "cortex-m7"
CHANGES, DEPTH, CLASSES, TILE = 24, 64, 16, 12


def pack_weights() -> PackedDense:
    """Each run of 32 weights takes four values, so an index of two bits names each weight."""
    rng = np.random.default_rng(0)
    centroids, indices = (
        rng.integers(-127, 128, (CLASSES, DEPTH // 32, 4)),
        rng.integers(0, 4, (CLASSES, DEPTH // 32, 32)),
    )
    weights = np.take_along_axis(centroids, indices, 2).reshape(CLASSES, DEPTH)
    return tvm_tiny.intrinsics.dense(TARGET, weights, format="codebook", rows=TILE, scale=0.001)


def classifier(dense: PackedDense) -> tirx.PrimFunc:
    @T.prim_func(s_tir=True)
    def classify(
        frames: T.Buffer((CHANGES + 1, DEPTH), "int8"),
        packed: T.Buffer(dense.packed.shape, "int8"),
        scores: T.Buffer((CHANGES, CLASSES), "int8"),
    ) -> None:
        changes = T.sblock_alloc_buffer((CHANGES, DEPTH), "int8")
        for frame, channel in T.grid(CHANGES, DEPTH):
            with T.sblock("change"):
                i, k = T.axis.remap("SS", [frame, channel])
                changes[i, k] = T.Cast("int8", (T.Cast("int32", frames[i + 1, k]) - T.Cast("int32", frames[i, k])) >> 1)
        for frame in range(CHANGES):
            dense.row(changes, packed, scores, frame)

    return classify


def tensorized(function: tirx.PrimFunc, dense: PackedDense) -> tirx.PrimFunc:
    schedule = s_tir.Schedule(function)
    (frames,) = schedule.get_loops(schedule.get_sblock("dense"))
    tiles, within = schedule.split(frames, [None, dense.rows])
    schedule.compute_at(schedule.get_sblock("change"), tiles)
    schedule.tensorize(within, dense.name)
    return schedule.mod["main"]


def calling(function: tirx.PrimFunc, dense: PackedDense) -> ir.IRModule:
    builder, frames = relax.BlockBuilder(), ir.Var("frames", relax.TensorType((CHANGES + 1, DEPTH), "int8"))
    with builder.function("main", [frames]):
        name = builder.add_func(function.without_attr("global_symbol"), "classify")
        call = relax.call_tir(name, [frames, relax.const(dense.packed)], relax.TensorType((CHANGES, CLASSES), "int8"))
        builder.emit_func_output(builder.emit(call))
    return builder.get()


def main() -> None:
    dense = pack_weights()
    print(dense.weight_format)
    frames = np.random.default_rng(1).integers(-128, 128, (CHANGES + 1, DEPTH), np.int8)
    expected = dense.reference((frames[1:].astype(np.int32) - frames[:-1]) >> 1)
    plain = classifier(dense)
    for name, function in (("plain", plain), ("tensorized", tensorized(plain, dense))):
        module = tvm_tiny.compile(calling(function, dense), TARGET)
        np.testing.assert_array_equal(module.run(frames), expected)
        print(f"{name}: {module.profile(frames).instructions:,} emulated instructions")


if __name__ == "__main__":
    main()
