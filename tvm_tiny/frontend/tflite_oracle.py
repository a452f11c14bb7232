"""A script that runs some of a model's operators in TFLite Micro, from a pickled request to a pickled reply."""

import pickle
import sys
from collections.abc import Mapping, Sequence

import numpy as np


def run(
    content: bytes,
    operators: Sequence[int],
    inputs: Mapping[int, np.ndarray],
    outputs: Sequence[int],
    count: int,
    arena_bytes: int,
) -> list[np.ndarray]:
    """Operators and tensors go by their positions in the file. Arrays hold `count` samples."""
    import flatbuffers
    from tflite_micro import runtime

    model = runtime.convert_bytearray_to_object(content)
    graph = model.subgraphs[0]
    graph.operators = [graph.operators[position] for position in operators]
    graph.inputs, graph.outputs = list(inputs), list(outputs)
    model.metadata = None  # it may hold a memory plan for the whole graph
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    interpreter = runtime.Interpreter.from_bytes(bytes(builder.Output()), arena_size=arena_bytes)
    results = []
    for sample in range(count):
        for position, array in enumerate(inputs.values()):
            interpreter.set_input(np.array(array[sample], order="C"), position)
        interpreter.invoke()
        results.append([np.array(interpreter.get_output(position)) for position in range(len(outputs))])
    return [np.stack(column) for column in zip(*results, strict=True)]


if __name__ == "__main__":
    try:
        sys.stdout.buffer.write(pickle.dumps(run(**pickle.load(sys.stdin.buffer))))
    except Exception as error:
        sys.exit(str(error))
