import numpy as np
import pytest
from harness import STRICT, run_kernels
from tvm import ir, relax

from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, constant
from tvm_tiny.relay_passes.recognise_copies import RecogniseCopies
from tvm_tiny.schedules.cores import CORES

op = relax.op
INDICES = np.array([[4, 4, 0], [2, 1, 4]], np.int32)
# The shapes of the inputs, the operator, and the same in NumPy.
COPIES = [
    ([(3, 5, 1), (3, 5, 3), (3, 5, 21)], lambda *xs: op.concat(xs, -1), lambda *xs: np.concatenate(xs, -1)),
    ([(1, 419), (2, 419)], lambda *xs: op.concat(xs, 0), lambda *xs: np.concatenate(xs)),
    (
        [(2, 3, 7)],
        lambda x: op.nn.pad(x, [0, 1, 2, 0, 1, 3], pad_value=-77),
        lambda x: np.pad(x, [(0, 1), (2, 0), (1, 3)], constant_values=-77),
    ),
    ([(7, 5, 2)], lambda x: op.take(x, constant(INDICES), 1), lambda x: np.take(x, INDICES, 1)),
    ([(9, 4500)], lambda x: op.strided_slice(x, [0, 1], [1, 3], [9, 404], [3, 1]), lambda x: x[1::3, 3:404]),
    ([(3, 40)], lambda x: ir.TupleGetItem(op.split(x, [9, 25], 1), 1), lambda x: x[:, 9:25]),
    ([(4, 1, 5)], lambda x: op.broadcast_to(x, (4, 14, 5)), lambda x: np.broadcast_to(x, (4, 14, 5))),
    ([(13, 2, 7, 3, 4)], lambda x: op.permute_dims(x, [3, 2, 1, 0, 4]), lambda x: x.transpose(3, 2, 1, 0, 4)),
]


def recognised(shapes, define, dtype="int8"):
    inputs = [ir.Var(f"x{index}", relax.TensorType(shape, dtype)) for index, shape in enumerate(shapes)]
    module = RecogniseCopies()(ir.IRModule({"main": FunctionBuilder().finish(inputs, define(*inputs))}))
    return [operator_of(function) for _, function in composites(module)]


@pytest.mark.parametrize(("target", "compiler"), [("host", "gcc"), ("cortex-m7", "gcc"), ("cortex-m55", "clang")])
def test_copies_match_numpy(target, compiler):
    rng, cases, expected = np.random.default_rng(0), [], []
    for shapes, define, reference in COPIES:
        (operator,) = recognised(shapes, define)
        (candidate,) = operator.candidates(CORES[target])
        inputs = [rng.integers(-128, 128, (1, *shape), dtype=np.int8) for shape in shapes]
        cases.append((candidate.build(), inputs))
        expected.append(reference(*(x[0] for x in inputs)).reshape(1, -1))
    for actual, wanted in zip(run_kernels(cases, target, BuildOptions(compiler, flags=STRICT)), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


@pytest.mark.parametrize(
    ("define", "dtype"),
    [
        (lambda x: op.concat([x, x]), "float32"),
        (lambda x: op.nn.pad(x, [0, 0, 1, 1, 0, 0], pad_mode="reflect"), "int8"),
        (lambda x: op.take(x, constant(np.array([-1], np.int32)), 1), "int8"),
        (lambda x: op.strided_slice(x, [1], [3], [0], [-1]), "int8"),
        (lambda x: op.permute_dims(x, [0, 2, 1]), "int8"),
        (lambda x: op.permute_dims(x, [1, 0, 2]), "int8"),
    ],
)
def test_the_rest_is_declined(define, dtype):
    assert not recognised([(1, 4, 8)], define, dtype)
