"""Everything that one search is given."""

import random
from dataclasses import dataclass

import torch

from .budget import Budget
from .estimator import Estimator
from .training import Data


@dataclass(frozen=True, kw_only=True)
class Schedule:
    supernets: int
    supernet_epochs: int
    trials: int
    trial_epochs: int
    epochs: int  # of the second stage


@dataclass(frozen=True, kw_only=True)
class Job:
    data: Data
    budget: Budget
    estimate: Estimator
    schedule: Schedule
    seed: int

    def chooser(self, *step: object) -> random.Random:
        """Each step has random numbers of its own, so the result does not depend on which worker takes it."""
        return random.Random(repr((self.seed, *step)))

    def seed_torch(self, *step: object) -> int:
        seed = self.chooser("torch", *step).getrandbits(32)
        torch.manual_seed(seed)
        return seed


def say(line: str) -> None:
    print(line, flush=True)
