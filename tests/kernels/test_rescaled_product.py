import numpy as np
from tflite_builder import RELU6, Builder

import tvm_tiny


def test_prelu_and_clamped_mul_match_on_helium_for_every_input(tmp_path):
    b = Builder()
    x = b.feed(np.tile(np.arange(-128, 128, dtype=np.int8)[:, None], (1, 1, 7)))
    row = b.constant(np.array([-128, -1, 0, 30, 31, 77, 127], np.int8), 0.0213, 30)
    b.PRELU(x, row, scale=0.0862, zero_point=9)  # half a step for each, so there are ties
    b.PRELU(x, b.weights(7, scale=0.5), scale=0.011)
    b.MUL(x, row, scale=0.09, FusedActivationFunction=RELU6)
    b.MUL(x, x, scale=0.07, FusedActivationFunction=RELU6)
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "cortex-m55")
    assert {layer.kernel for layer in module.report.layers} == {"broadcast helium"}
    assert module.verify(b.samples, tolerance=0).passed
