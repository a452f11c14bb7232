"""SuperNAS: which space suits the budget (the paper's algorithm 1), and which supernet is best (algorithm 2)."""

import math
import statistics

from .budget import draw_fitting, lean_network, try_to_draw
from .job import Job, say
from .space import SPACES, Design, Network, Space
from .study import Outcome
from .training import Training, accuracy, refresh_batch_norms

_ANALYSED, _TESTED = 1000, 100  # networks of a space, and of a supernet
_LEAST_CAPACITY, _MOST_CAPACITY = 0.8, 2.8  # parameters for each byte of the budget
_ACCEPTED = 0.9
_PATHS, _PRUNINGS = 4, 2  # by which a trained supernet is scored


def plan(job: Job, spaces: list[str], closest: Network) -> Outcome:
    """Chooses a space, and a network that fits from each supernet to train. `closest` fits, and is of spaces[0]."""
    samples = {name: _sample(job, name) for name in spaces}
    chances: dict[str, float] = {}
    too_large: list[str] = []
    # Counting parameters takes no compiling, so it says in what order to analyse the spaces, and when to stop.
    promise = {name: _suitable_share(job, networks) for name, networks in samples.items()}
    for name in sorted(spaces, key=lambda name: (-promise[name], _misfit(job, samples[name]))):
        if chances and (max(chances.values()) > _ACCEPTED or max(chances.values()) >= promise[name]):
            break
        if name in too_large:
            continue
        if job.budget.allows(job.estimate(lean_network(SPACES[name], job.estimate.task))) and _supernets(job, name):
            fitting = [network for network in samples[name] if job.budget.allows(job.estimate(network))]
            chances[name] = chance = _suitable_share(job, fitting)
            say(f"Space {name}: {len(fitting):,} of {_ANALYSED:,} networks fit; {chance:.0%} of those suit the budget")
        else:
            too_large += spaces[spaces.index(name) :]
            say(f"Space {name}: too few networks fit")
    name = max(chances, key=chances.__getitem__, default=spaces[0])
    starts = _supernets(job, name) if chances else [closest]
    if chances.get(name, 0) <= _ACCEPTED:
        say(f"No space reaches {_ACCEPTED:.0%}, so the search takes the nearest: {name}")
    return Outcome(0.0, {}, {"space": name, "supernets": [start.to_json() for start in starts]})


def _sample(job: Job, name: str) -> list[Network]:
    space, chooser = SPACES[name], job.chooser("analysis", name)
    designs = space.designs()
    return [space.sample(chooser.choice(designs), job.estimate.task, chooser) for _ in range(_ANALYSED)]


def _capacity(job: Job, network: Network) -> float:
    """The paper measures parameters against RAM. Flash takes its place if there is less of that."""
    return network.parameters(job.estimate.task) / min(job.budget.ram, job.budget.flash)


def _suitable_share(job: Job, networks: list[Network]) -> float:
    return sum(_LEAST_CAPACITY <= _capacity(job, n) <= _MOST_CAPACITY for n in networks) / max(len(networks), 1)


def _misfit(job: Job, networks: list[Network]) -> float:
    return abs(math.log(statistics.median(_capacity(job, network) for network in networks)))


def _supernets(job: Job, name: str) -> list[Network]:
    """A supernet is skipped if half its networks are over the budget."""
    space, chooser, starts = SPACES[name], job.chooser("supernets", name), []
    designs = space.designs()
    for design in chooser.sample(designs, len(designs)):
        tested = (space.sample(design, job.estimate.task, chooser) for _ in range(_TESTED))
        fitting = [network for network in tested if job.budget.allows(job.estimate(network))]
        if 2 * len(fitting) > _TESTED:
            starts.append(fitting[0])
        if len(starts) == job.schedule.supernets:
            break
    return starts


def try_supernet(job: Job, space: Space, start: Network, index: int) -> Outcome:
    """Trains one random path a step, and scores the supernet by the mean accuracy of paths pruned in one shot."""
    seed, chooser, design = job.seed_torch("supernet", index), job.chooser("supernet", index), start.design
    supernet = design.build(job.estimate.task)
    training = Training(
        supernet,
        job.data,
        epochs=job.schedule.supernet_epochs,
        seed=seed,
        forward=lambda images: supernet(images, supernet.sample_path(seed=chooser.getrandbits(32))),
    )
    for loss in training.run():
        say(f"Supernet {index + 1}, epoch {training.epoch} of {training.epochs}: loss {loss:.3f}")
    scores = []
    for _ in range(_PATHS):
        first = draw_fitting(space, start, job.budget, job.estimate, chooser)
        others = [
            try_to_draw(space, design, job.budget, job.estimate, chooser, first.path) for _ in range(_PRUNINGS - 1)
        ]
        accuracies = []
        for network in filter(None, [first, *others]):
            model = supernet.extract(network.path)
            network.prune(model)
            refresh_batch_norms(model, job.data)
            accuracies.append(accuracy(model, job.data))
        scores.append(statistics.mean(accuracies))
    say(f"Supernet {index + 1} ({design}): {statistics.mean(scores):.2f}% on average")
    return Outcome(statistics.mean(scores), _parameters(space, design), weights=supernet.state_dict())


def _parameters(space: Space, design: Design) -> dict[str, tuple[int, tuple[int, ...]]]:
    return {
        f"{name}{stage + 1}": (pair[stage], getattr(space, name)[stage])
        for name, pair in vars(design).items()
        for stage in range(2)
    }
