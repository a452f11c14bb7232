"""Scores the compiled model and its float parent on the test stories: python evaluate.py DATA_FOLDER"""

import argparse
import json
import math
from pathlib import Path

import onnx
import onnxruntime
from scoring import MODEL, PARENT, compile_model, total_loss
from stories import encode, read_stories

POSITION = 64  # of the token whose cost is measured, from 0


def float_weight_bytes(model: Path) -> int:
    """Of the parameters alone, and of a tied table once."""
    graph = onnx.load(model).graph
    matrices = {node.input[1] for node in graph.node if node.op_type == "MatMul" and node.name.startswith("layers.")}
    parameters = [
        each for each in graph.initializer if each.name in matrices or each.name.endswith((".weight", ".bias"))
    ]
    return 4 * sum(math.prod(each.dims) for each in parameters)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of TinyStories' sample.txt, or the one above it")
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--compare", action="store_true", help="also measure a token of the parent compiled to int8")
    arguments = parser.parse_args()
    stories = getattr(read_stories(arguments.data), arguments.split)
    ids = encode(stories)

    # Integer results are the same on every target, and the host is by far the fastest.
    loss = total_loss(compile_model(MODEL, "host").run, ids)
    session = onnxruntime.InferenceSession(PARENT)
    float_loss = total_loss(lambda window: session.run(None, {"input_ids": window})[0], ids)
    module = compile_model(MODEL, "cortex-m7")
    profile = module.profile(ids[None, : POSITION + 1])
    print(f"{len(stories)} {arguments.split} stories, {len(ids) - 1:,} tokens")
    print(f"A token at position {POSITION} takes {profile.instructions:,} instructions on Cortex-M7")
    if arguments.compare:
        unpruned = compile_model(PARENT, "cortex-m7").profile(ids[None, : POSITION + 1]).instructions
        print(f"That is {profile.instructions / unpruned:.1%} of the {unpruned:,} that the parent takes in int8")
    figures = {
        "perplexity": round(math.exp(loss / (len(ids) - 1)), 4),
        "float_perplexity": round(math.exp(float_loss / (len(ids) - 1)), 4),
        "bits_per_byte": round(loss / math.log(2) / sum(len(story.encode()) for story in stories), 4),
        "weight_bytes": sum(layer.constant_bytes for layer in module.report.layers),
        "float_weight_bytes": float_weight_bytes(PARENT),
        "ram_bytes": profile.ram_bytes,
        "flash_bytes": profile.flash_bytes,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
