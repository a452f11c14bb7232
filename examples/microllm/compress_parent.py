"""Prunes the committed parent and trains it to 2 bits: python compress_parent.py DATA_FOLDER OUTPUT_FOLDER"""

import argparse
import dataclasses
from pathlib import Path

import model_files
import numpy as np
import torch
from recipe import Recipe, compress_model
from scoring import CALIBRATION, MODEL, PARENT
from stories import encode, read_stories
from teaching import Lessons
from training import perplexity

RECIPE = Recipe(
    head_sparsity=0.5,
    neuron_sparsity=0.5625,
    prunings=10,
    pruning_steps=500,
    float_steps=500,
    quantised_steps=6000,
    refining_steps=10_000,
    batch=16,
    rate=2e-3,
    refining_rate=1e-3,
    pull=4.0,
    weight_decay=0.1,
    uses_muon=True,
)
REFINING_AGAIN = dataclasses.replace(
    RECIPE, pruning_steps=0, float_steps=0, quantised_steps=0, refining_steps=9000, refining_rate=1.5e-3
)
REAL_WINDOWS, SAMPLED_WINDOWS, CALIBRATION_WINDOWS = 12_000, 12_000, 16
LABEL_WEIGHT = 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--parent", type=Path, default=PARENT)
    parser.add_argument("--peers", type=Path, nargs="+", default=[], help="parents of other seeds, which also teach")
    parser.add_argument("--refine", type=Path, metavar="STUDENT", help="only repeat the last phase, on this student")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # they are slow, and softmax makes many
    stories, parent = read_stories(arguments.data), model_files.load(arguments.parent)
    train, validation = torch.from_numpy(encode(stories.train)), encode(stories.validation)
    print(f"parent: validation perplexity {perplexity(parent, validation):.3f}", flush=True)
    teachers = [parent, *map(model_files.load, arguments.peers)]
    lessons = Lessons(teachers, train, REAL_WINDOWS, SAMPLED_WINDOWS, LABEL_WEIGHT)
    np.savez_compressed(arguments.output / CALIBRATION.name, input_ids=lessons.windows[-CALIBRATION_WINDOWS:, None, 1:])
    start, recipe = (model_files.load(arguments.refine), REFINING_AGAIN) if arguments.refine else (parent, RECIPE)
    student = compress_model(start, lessons, recipe, lambda model: perplexity(model, validation))
    model_files.save(student, arguments.output / MODEL.name)


if __name__ == "__main__":
    main()
