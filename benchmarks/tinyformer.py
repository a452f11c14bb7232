"""TinyFormer on an emulated Cortex-M7: the paper's scale, what sparsity saves, and how near the search's estimates are.

The weights are untrained. The exit status is 1 if a figure misses its limit.
"""

import argparse
import random
import sys

import numpy as np
import torch

import tvm_tiny
from tvm_tiny.search.compiling import need_of, to_onnx
from tvm_tiny.search.estimator import Estimator
from tvm_tiny.search.space import DENSE, SPACES, Choice, Design, Network, Pruning, Task

CIFAR = Task(32, 32, 3, 10)
IMAGES = np.random.default_rng(0).random((2, 32, 32, 3), np.float32)
RAM, FLASH = 320 * 1024, 1024 * 1024
PRUNED_RATIO = 0.55
ERRORS = {"RAM": 0.03, "Flash": 0.03, "Instructions": 0.10}

# The paper gives TinyFormer-300K's size, which is 731,000 weights after pruning, but not its layers.
PAPER_SCALE = Design(channels=(128, 256), embeddings=(96, 192), mobile_blocks=(1, 2), transformer_blocks=(1, 1))
PAPER_PATH = {"downsample": "conv_maxpool", "mobile": "expand_2", "transformer": "conv_3x3_around"}


def compiled(network: Network, **budget: int) -> tuple[tvm_tiny.Module, int]:
    """Also counts the weights that pruning leaves."""
    torch.manual_seed(0)
    model = network.build(CIFAR)
    network.prune(model)
    layers = [layer for layer in model.modules() if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear)]
    module = tvm_tiny.compile(
        to_onnx(model, CIFAR), calibration=IMAGES, ram=budget.get("ram"), flash=budget.get("flash")
    )
    return module, sum(int(layer.weight.count_nonzero()) for layer in layers)


def at_paper_scale(pruning: Pruning) -> Network:
    *body, pooling = PAPER_SCALE.slots(CIFAR)
    choices = {slot.name: Choice(PAPER_PATH[slot.kind], pruning) for slot in body}
    return Network(PAPER_SCALE, choices | {pooling.name: Choice("sequence", DENSE)})


def measure_scale() -> bool:
    module, weights = compiled(at_paper_scale(Pruning(0.75, 4)), ram=RAM, flash=FLASH)
    dense_module, dense_weights = compiled(at_paper_scale(DENSE))
    module.verify(IMAGES[:1])
    sparse, dense = module.profile(IMAGES[:1]), dense_module.profile(IMAGES[:1])
    general = [layer.kernel for layer in module.report.layers if layer.general]
    print(
        f"{weights:,} of {dense_weights:,} weights; linked, RAM {sparse.ram_bytes:,} and flash {sparse.flash_bytes:,}"
    )
    print(f"{len(sparse.layers)} layers, on the general path: {', '.join(general) or 'none'}")

    layers = list(zip(module.report.layers, sparse.layers, dense.layers, strict=True))
    assert all(ours.name == theirs.name for _, ours, theirs in layers)
    ratios = {}
    for title, part in {
        "Layers in blocks of 4": [x for x in layers if "blocks of 4" in x[0].weight_format],
        "Depthwise layers": [x for x in layers if "depthwise" in x[0].kernel],
        "All pruned layers": [x for x in layers if "sparse" in x[0].weight_format or "depthwise" in x[0].kernel],
        "The whole network": layers,
    }.items():
        ours, theirs = sum(x[1].instructions for x in part), sum(x[2].instructions for x in part)
        ratios[title] = ours / theirs
        print(f"{title} ({len(part)}): {ours:,} instructions, against {theirs:,} dense: {ours / theirs:.1%}")
    fits = sparse.ram_bytes <= RAM and sparse.flash_bytes <= FLASH
    return fits and not general and max(ratios["Layers in blocks of 4"], ratios["All pruned layers"]) <= PRUNED_RATIO


def measure_estimates(count: int) -> bool:
    estimate, chooser, errors = Estimator(CIFAR, "cortex-m7"), random.Random(0), []
    for index in range(count):
        name, space = list(SPACES.items())[index % len(SPACES)]
        network = space.sample(chooser.choice(space.designs()), CIFAR, chooser)
        actual = need_of(compiled(network)[0], IMAGES[:1])
        errors.append(np.divide(estimate(network), actual) - 1)
        print(f"{name}: {actual}; estimates off by", ", ".join(f"{error:+.1%}" for error in errors[-1]), flush=True)
    for (title, limit), each in zip(ERRORS.items(), np.abs(errors).T, strict=True):
        print(f"{title}: mean error {each.mean():.2%}, worst {each.max():.2%}, limit {limit:.0%}")
    return bool((np.abs(errors) <= list(ERRORS.values())).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["scale", "estimates"])
    parser.add_argument("--networks", type=int, default=20, help="how many to sample, from each space in turn")
    options = parser.parse_args()
    passed = [
        options.only == "estimates" or measure_scale(),
        options.only == "scale" or measure_estimates(options.networks),
    ]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
