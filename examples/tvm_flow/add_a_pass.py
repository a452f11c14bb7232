"""A pass of your own at a named stage: drop a classifier's final softmax, since firmware needs only the winner."""

import numpy as np
import tvm
from tvm import ir, relax

import tvm_tiny


@relax.transform.function_pass(opt_level=0)
def drop_softmax(function: relax.Function, _module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.Expr:
    logits = relax.dpl.wildcard()
    return relax.dpl.rewrite_call(relax.dpl.is_op("relax.nn.softmax")(logits), lambda _, x: x[logits], function)


def main() -> None:
    rng, builder = np.random.default_rng(0), relax.BlockBuilder()
    x = ir.Var("x", relax.TensorType((1, 16), "float32"))
    with builder.function("main", [x]):
        weights = relax.const(rng.standard_normal((16, 4), np.float32))
        builder.emit_func_output(builder.emit(relax.op.nn.softmax(relax.op.matmul(x, weights))))
    model, samples = builder.get(), rng.standard_normal((8, 1, 16), np.float32)

    whole = tvm_tiny.compile(model, "cortex-m4")
    shorter = tvm_tiny.compile(model, "cortex-m4", passes={"import": drop_softmax})
    print(shorter.report)
    np.testing.assert_array_equal(np.argmax(shorter.run(samples), -1), np.argmax(whole.run(samples), -1))
    print(f"The same winners from {len(shorter.report.layers)} of {len(whole.report.layers)} layers")


if __name__ == "__main__":
    main()
