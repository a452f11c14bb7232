"""Patterns with kernels of your own: one in TIR, one in C."""

import math

import numpy as np
from tvm import ir, relax, tirx
from tvm.relax.dpl import is_op, wildcard
from tvm.script import tirx as T

import tvm_tiny
from tvm_tiny.transform import CKernel, FusePattern

HYPOTENUSE = """
static void hypotenuse(const float* a, const float* b, float* y, int32_t count) {
  for (int32_t i = 0; i < count; ++i) y[i] = sqrtf(a[i] * a[i] + b[i] * b[i]);
}"""


def size_of(tensor: ir.Expr) -> int:
    return math.prod(int(extent) for extent in tensor.ty.shape.values)


def squared_relu_kernel(_x: ir.Expr, result: ir.Expr) -> tirx.PrimFunc | None:
    if result.ty.dtype != "float32":
        return None
    size = size_of(result)

    @T.prim_func
    def kernel(x: T.Buffer((size,), "float32"), y: T.Buffer((size,), "float32")) -> None:
        for i in range(size):
            y[i] = T.Select(x[i] > 0, x[i] * x[i], T.float32(0))

    return kernel


def hypotenuse_kernel(a: ir.Expr, b: ir.Expr, result: ir.Expr) -> CKernel | None:
    fits = result.ty.dtype == "float32" and size_of(a) == size_of(b) == size_of(result)  # it does not broadcast
    return CKernel(HYPOTENUSE, "hypotenuse", [size_of(result)]) if fits else None


def main() -> None:
    x, y, square = wildcard(), wildcard(), is_op("relax.square")
    squares = is_op("relax.add")(square(x), square(y))
    passes = [
        FusePattern("hypotenuse", is_op("relax.sqrt")(squares), inputs=[x, y], kernel=hypotenuse_kernel),
        FusePattern("squared_relu", square(is_op("relax.nn.relu")(x)), inputs=[x], kernel=squared_relu_kernel),
    ]

    builder, op = relax.BlockBuilder(), relax.op
    a, b = (ir.Var(name, relax.TensorType((4, 8), "float32")) for name in "ab")
    with builder.function("main", [a, b]):
        builder.emit_func_output(builder.emit(op.sqrt(op.square(op.square(op.nn.relu(a))) + op.square(b))))

    module = tvm_tiny.compile(builder.get(), "cortex-m4", passes={"canonicalise": passes})
    print(module.report)
    module.verify(dict(zip("ab", np.random.default_rng(0).standard_normal((2, 4, 8), np.float32), strict=True)))


if __name__ == "__main__":
    main()
