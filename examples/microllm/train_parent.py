"""Trains the float parent until validation stops improving: python train_parent.py DATA_FOLDER OUTPUT.onnx"""

import argparse
import itertools
import math
import time
from pathlib import Path

import model_files
import torch
from stories import CONTEXT, encode, read_stories
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from training import Optimiser, perplexity, random_windows

from tvm_tiny.compress.precision import fast_products
from tvm_tiny.models import GPT

BATCH = 32
RATE = 5e-3
WARM_UP = 60  # steps
WEIGHT_DECAY = 0.5
DROPOUT = 0.1
AVERAGING = 0.995  # what each step leaves of the running average of the weights, which is the model that is scored
LEAST_GAIN = 0.01  # an epoch that lowers the perplexity by a smaller share halves the rate
LAST_GAIN = 0.001  # and one that lowers it by less than this, once the rate is spent, is the last
SPENT_RATE = RATE / 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    stories = read_stories(arguments.data)
    train, validation = torch.from_numpy(encode(stories.train)), encode(stories.validation)
    model = GPT(dropout=DROPOUT)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(AVERAGING))
    optimiser, steps = Optimiser(model, WEIGHT_DECAY), len(train) // (BATCH * CONTEXT)
    rate, best = RATE, math.inf
    print("epoch,rate,training_perplexity,validation_perplexity,cpu_seconds")
    for epoch in itertools.count(1):
        total = 0.0
        for step in range((epoch - 1) * steps, epoch * steps):
            ids = random_windows(train, BATCH)
            with fast_products():
                loss = functional.cross_entropy(model(ids[:, :-1]).flatten(0, 1), ids[:, 1:].flatten())
            optimiser.step(loss, rate * min((step + 1) / WARM_UP, 1))
            average.update_parameters(model)
            total += loss.item()
        assert isinstance(average.module, GPT)
        score = perplexity(average.module, validation)
        print(f"{epoch},{rate:.2g},{math.exp(total / steps):.3f},{score:.3f},{time.process_time():.0f}", flush=True)
        gain = 1 - score / best
        if gain > 0:
            best = score
            model_files.save(average.module, arguments.output)
        if gain < LAST_GAIN and rate < SPENT_RATE:
            break
        if gain < LEAST_GAIN:
            rate /= 2


if __name__ == "__main__":
    main()
