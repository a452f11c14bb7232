"""SparseNAS: trials of single paths with their sparsities (the paper's algorithm 3), and the winner's fine-tuning."""

import functools
import time
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from tvm_tiny import compress

from .budget import draw_fitting
from .compiling import compiled_need, to_onnx
from .estimator import Resources
from .job import Job, say
from .space import Network, Space
from .study import Outcome, Study
from .training import Training, accuracy

_Weights = dict[str, Tensor]
_REDRAWS = 20
_MARGINS = (1.06, 1.06, 1.2)  # twice what the estimates of RAM, flash and instructions may miss by
_CHECKPOINT_SECONDS = 30


def draw_networks(job: Job, space: Space, start: Network) -> Iterator[Network]:
    """The same endless sequence of networks that fit for every worker. None repeats while others can be found."""
    chooser, drawn = job.chooser("networks"), []
    while True:
        for _ in range(_REDRAWS):
            if (network := draw_fitting(space, start, job.budget, job.estimate, chooser)) not in drawn:
                break
        drawn.append(network)
        yield network


def try_network(job: Job, space: Space, network: Network, supernet_weights: _Weights, index: int) -> Outcome:
    """Trains a path on from the supernet's weights while pruning it, and scores it in simulated int8."""
    seed, need = job.seed_torch("network", index), job.estimate(network)
    supernet = network.design.build(job.estimate.task)
    supernet.load_state_dict(supernet_weights)
    model = supernet.extract(network.path)
    training = _training(job, network, model, job.schedule.trial_epochs, seed)
    for loss in training.run():
        say(f"Trial {index + 1}, epoch {training.epoch} of {training.epochs}: loss {loss:.3f}")
    score = accuracy(model, job.data, int8=True)
    # Only the compiler can say whether a network so near a limit fits, and the second stage is too long to waste.
    if not job.budget.allows(Resources(*(round(used * more) for used, more in zip(need, _MARGINS, strict=True)))):
        need = compiled_need(to_onnx(model, job.estimate.task), job.data.calibration, job.estimate.target, job.budget)
    fits = job.budget.allows(need)
    say(f"Trial {index + 1} of {job.schedule.trials}: {score:.2f}%, {need}" + ("" if fits else ", over the budget"))
    parameters: dict[str, Any] = {}
    for slot in network.design.slots(job.estimate.task):
        parameters[slot.name] = str(network.choices[slot.name]), list(map(str, space.choices(slot)))
    facts = {"network": network.to_json(), "resources": need._asdict()}
    return Outcome(score if fits else None, parameters, facts, compress.finalise(model).state_dict())


def fine_tune(job: Job, network: Network, weights: _Weights, study: Study, name: str) -> Outcome:
    """The pruned weights may grow back, and are pruned again gradually. The last step's weights are the result."""
    seed, model = job.seed_torch("winner"), network.build(job.estimate.task)
    model.load_state_dict(weights)
    training = _training(job, network, model, job.schedule.epochs, seed)
    if (checkpoint := study.load(f"{name} checkpoint")) is not None:
        training.load_state_dict(checkpoint)
        say(f"Fine-tuning resumes after epoch {training.epoch}")
    saved = time.monotonic()
    for loss in training.run():
        if time.monotonic() - saved > _CHECKPOINT_SECONDS:
            study.save(f"{name} checkpoint", training.state_dict())
            saved = time.monotonic()
        score = accuracy(model, job.data)
        say(f"Fine-tuning, epoch {training.epoch} of {training.epochs}: loss {loss:.3f}, validation {score:.2f}%")
    return Outcome(accuracy(model, job.data), {}, {}, compress.finalise(model).state_dict())


def _training(job: Job, network: Network, model: nn.Module, epochs: int, seed: int) -> Training:
    return Training(model, job.data, epochs=epochs, seed=seed, prune=functools.partial(network.prune, model))
