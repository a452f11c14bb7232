"""Measures compile time and memory: of the EmbBERT example, and of models with ten times the layers or weights."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

import tvm_tiny

TARGET = "cortex-m7"
EMBBERT_SECONDS = 30
GROWTH = 12  # "about ten times"
_ROWS, _SAMPLES = 8, 4


def transformer(layers: int, width: int) -> onnx.ModelProto:
    """Blocks of one-head attention and a feed-forward layer, each with weights of its own."""
    rng, nodes, weights = np.random.default_rng(0), list[onnx.NodeProto](), list[onnx.TensorProto]()

    def node(op_type: str, *inputs: str) -> str:
        nodes.append(helper.make_node(op_type, inputs, [f"t{len(nodes)}"]))
        return f"t{len(nodes) - 1}"

    def weight(*shape: int) -> str:
        values = rng.standard_normal(shape, np.float32) / np.float32(width**0.5)
        weights.append(numpy_helper.from_array(values, f"w{len(weights)}"))
        return f"w{len(weights) - 1}"

    x = "x"
    for _ in range(layers):
        scores = node("MatMul", node("MatMul", x, weight(width, width)), node("Transpose", x))
        x = node("LayerNormalization", node("Add", x, node("MatMul", node("Softmax", scores), x)), weight(width))
        x = node("Add", x, node("Gelu", node("MatMul", x, weight(width, width))))
    edges = ([helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [_ROWS, width])] for name in ("x", x))
    graph = helper.make_graph(nodes, "transformer", next(edges), next(edges), weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)])


def compile_transformer(layers: int, width: int, calibrated: bool) -> None:
    samples = np.random.default_rng(1).standard_normal((_SAMPLES, _ROWS, width), np.float32)
    tvm_tiny.compile(transformer(layers, width), TARGET, calibration=samples if calibrated else None)


def compile_embbert() -> None:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples" / "embbert"))
    from example import compile_example  # type: ignore[import-not-found]

    compile_example(TARGET)


def cost(job: Callable[[], None]) -> tuple[float, float]:
    """CPU seconds without Python's imports, and the peak megabytes of a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_cost_here, job).result()


def _cost_here(job: Callable[[], None]) -> tuple[float, float]:
    start = time.process_time()
    job()
    unit = 1 if sys.platform == "darwin" else 1024
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    seconds, megabytes = cost(compile_embbert)
    print(f"EmbBERT, int8: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
    holds = seconds < EMBBERT_SECONDS
    for what, sizes in (("layers", [(2, 32), (20, 32)]), ("weights", [(1, 384), (1, 1216)])):
        for calibrated in (False, True):
            small, large = (cost(partial(compile_transformer, *size, calibrated)) for size in sizes)
            growth = [after / before for before, after in zip(small, large, strict=True)]
            print(
                f"Ten times the {what}, {'int8' if calibrated else 'float'}: {small[0]:.1f} to {large[0]:.1f} s "
                f"({growth[0]:.1f}x), {small[1]:.0f} to {large[1]:.0f} MB ({growth[1]:.1f}x)",
                flush=True,
            )
            holds &= max(growth) <= GROWTH
    sys.exit(0 if holds else 1)


if __name__ == "__main__":
    main()
