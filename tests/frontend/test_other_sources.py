import numpy as np
import pytest
import torch
from tvm.relax.frontend.torch import from_exported_program
from tvm.script import ir as I
from tvm.script import relax as R

import tvm_tiny

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(3, 2, 8)).astype("float32")


@I.ir_module
class Symbolic:
    @R.function
    def twice(x: R.Tensor(("n", 8), "float32")):
        return R.add(x, x)

    @R.function
    def main(x: R.Tensor(("n", 8), "float32")):
        y = Symbolic.twice(R.nn.relu(x))
        return y, R.sum(y, axis=1)


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(8, 6), torch.nn.Dropout(), torch.nn.GELU())


def test_a_relax_module_with_a_symbolic_axis_and_a_second_function():
    module = tvm_tiny.compile(Symbolic, "host", input_shapes={"x": [2, 8]})
    np.testing.assert_array_equal(module.run(X)[0], 2 * np.maximum(X, 0))
    assert module.verify(X).reference == "stock TVM"


def test_a_relax_module_with_a_shape_that_does_not_fit_is_refused():
    with pytest.raises(tvm_tiny.InputError, match="Input 'x' has the shape"):
        tvm_tiny.compile(Symbolic, "host", input_shapes={"x": [2, 9]})


@pytest.mark.parametrize("form", ["module", "program", "relax"])
def test_torch_models(form):
    example, training = torch.from_numpy(X[0]), network()
    program = torch.export.export(network().eval(), (example,))
    source = {"module": training, "program": program}.get(form)
    source = from_exported_program(program, keep_params_as_input=True) if source is None else source
    module = tvm_tiny.compile(source, "host", example_inputs=example if form == "module" else None)
    np.testing.assert_allclose(module.run(X), network().eval()(torch.from_numpy(X)).detach(), atol=1e-6)
    assert training.training


def test_a_torch_module_without_example_inputs_is_refused():
    with pytest.raises(tvm_tiny.InputError, match="example_inputs"):
        tvm_tiny.compile(network(), "host")
