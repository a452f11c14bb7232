"""A short run of the same recipe on distilgpt2, for the host: python distilgpt2.py WIKITEXT2_FOLDER OUTPUT.onnx"""

import argparse
import json
import math
from pathlib import Path

import model_files
import torch
from huggingface_hub import hf_hub_download
from recipe import Recipe, centre_tokens, compress_model
from safetensors.torch import load_file
from scoring import total_loss
from stories import CONTEXT, encode_text
from teaching import Lessons
from training import perplexity

import tvm_tiny
from tvm_tiny.models import GPT

REPOSITORY = "distilbert/distilgpt2"
BATCH = 2
LABEL_WEIGHT = 0.2
CALIBRATION_WINDOWS = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of wiki.valid.raw and wiki.test.raw")
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=100, help="of all the phases together, at least 20")
    parser.add_argument("--windows", type=int, default=16, help=f"of {CONTEXT} tokens to score, from the start of test")
    arguments = parser.parse_args()
    paths = [arguments.data / f"wiki.{split}.raw" for split in ("valid", "test")]
    if arguments.steps < 20 or arguments.windows < 1 or not all(path.is_file() for path in paths):
        parser.error(
            f"give at least 20 steps and one window, and a folder that has {paths[0].name} and {paths[1].name}"
        )
    torch.manual_seed(0)
    tokenizer = Path(hf_hub_download(REPOSITORY, "tokenizer.json"))
    tuning, test = (encode_text(path.read_text(encoding="utf-8"), tokenizer) for path in paths)
    test = test[: arguments.windows * CONTEXT + 1]
    parent = GPT.from_weights(
        load_file(hf_hub_download(REPOSITORY, "model.safetensors")), head_width=64, context=CONTEXT
    )
    centre_tokens(parent)

    tenth = arguments.steps // 10
    recipe = Recipe(
        head_sparsity=0.5,
        neuron_sparsity=0.5,
        prunings=min(2 * tenth, 10),
        pruning_steps=2 * tenth,
        float_steps=2 * tenth,
        quantised_steps=5 * tenth,
        refining_steps=tenth,
        batch=BATCH,
        rate=4e-4,
        refining_rate=5e-5,
        pull=0.0,
        weight_decay=0.0,
        uses_muon=False,  # at this width its orthogonalisation costs more than a small batch does
    )
    lessons = Lessons([parent], torch.from_numpy(tuning), arguments.steps * BATCH, 0, LABEL_WEIGHT)
    student = compress_model(parent, lessons, recipe)
    model_files.save(student, arguments.output)
    print(
        f"Before int8 activations, the test perplexity is {perplexity(student, test, is_rough=False):.1f}", flush=True
    )

    calibration = lessons.windows[:CALIBRATION_WINDOWS, None, :-1].numpy()
    module = tvm_tiny.compile(arguments.output, "host", calibration=calibration, context=CONTEXT)
    figures = {
        "test_tokens": len(test) - 1,
        "perplexity": round(math.exp(total_loss(module.run, test) / (len(test) - 1)), 2),
        "float_perplexity": round(perplexity(parent, test, is_rough=False), 2),
        "weight_bytes": sum(layer.constant_bytes for layer in module.report.layers),
        "float_weight_bytes": sum(parameter.nbytes for parameter in parent.parameters()),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
