"""`find_model`: the stages of the search, in order."""

import contextlib
import itertools
import os
from numbers import Integral
from pathlib import Path

import numpy as np
import optuna
import torch

import tvm_tiny
from tvm_tiny import BudgetError, InputError
from tvm_tiny.compiler.named_boards import find_board
from tvm_tiny.compiler.options import find_core, parse_size
from tvm_tiny.safe_writing import write_files

from . import sparsenas, supernas
from .budget import Budget, closest_network
from .compiling import compiled_need, to_onnx
from .estimator import Estimator, Resources
from .images import Images, hold_out, read_images_like, read_training_images
from .job import Job, Schedule, say
from .pieces import edge_model
from .plots import plot
from .space import SPACES, Network, Task
from .study import Study, best
from .training import Data
from .winner import Result, deliver

_Path = str | os.PathLike[str]
_PIECES_A_LINE = 50


def find_model(
    images: _Path,
    output: _Path,
    *,
    target: str | None = None,
    board: str | None = None,
    ram: int | str | None = None,
    flash: int | str | None = None,
    instructions: int | None = None,
    validation: _Path | None = None,
    test: _Path | None = None,
    size: int | None = None,
    flip: bool = True,
    space: str | None = None,
    supernets: int = 3,
    supernet_epochs: int = 2,
    trials: int = 6,
    trial_epochs: int = 2,
    epochs: int = 40,
    seed: int = 0,
    device: str | None = None,
    storage: str | None = None,
    study: str = "tinyformer",
) -> Result:
    """Find, train, compile and verify the best sparse TinyFormer that fits a budget. Progress is printed.

    The same call resumes a search that was killed, or joins one that is running as another worker.

    Args:
        images: A folder with a folder for each class, a .npz file with x and y, or CIFAR-10's binary batches.
        output: The folder for the results.
        target: The core. By default the board's, or else "cortex-m7".
        board: A chip or board. It sets `target`, `ram` and `flash` where they are not given.
        ram: A budget in bytes, or as "120K".
        flash: Likewise.
        instructions: The most that one image may take.
        validation: Images by which to choose. By default, a part of `images` is held out.
        test: Images to score once, at the end.
        size: The side, a multiple of 4, to which images are scaled. By default 32, unless they are small already.
        flip: Whether training may mirror an image. Not for digits, letters or arrows.
        space: "tiny", "small", "normal", "large" or "huge". By default, the one that suits the budget.
        supernets: How many to train and compare, at most.
        supernet_epochs: For each of those.
        trials: How many sparse paths of the best supernet to train and compare.
        trial_epochs: For each of those.
        epochs: For the winner.
        seed: Of every random choice.
        device: A torch device. By default a GPU, if there is one.
        storage: The URL of the database that workers share. By default, study.db in `output`.
        study: The search's name in that database.
    """
    schedule = Schedule(
        supernets=supernets, supernet_epochs=supernet_epochs, trials=trials, trial_epochs=trial_epochs, epochs=epochs
    )
    _check_counts(vars(schedule) | {"size": size, "instructions": instructions})
    if size is not None and size % 4:
        raise InputError(f"The size {size} cannot be halved twice. Give a multiple of 4, such as 32.")
    if space not in (None, *SPACES):
        raise InputError(f"There is no space {space!r}. Choose one of: {', '.join(SPACES)}.")
    target, budget = _limits(target, board, ram, flash, instructions)
    folder, spaces, chosen_device = Path(output), [space] if space else list(SPACES), _find_device(device)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the output.")
    given = read_training_images(Path(images), size)
    training, held = hold_out(given) if validation is None else (given, read_images_like(Path(validation), given))
    tested = None if test is None else read_images_like(Path(test), given)
    _, height, width, channels = given.pixels.shape
    task = Task(height, width, channels, len(given.classes))
    say(
        f"{len(training.labels):,} training and {len(held.labels):,} validation images of {height} x {width} x "
        f"{channels} in {task.classes} classes, on {chosen_device}"
    )
    estimate = Estimator(task, target, folder / "estimates.json")
    estimate.on_compile = _report_compiling
    job = Job(
        data=Data(training, held, flip, chosen_device), budget=budget, estimate=estimate, schedule=schedule, seed=seed
    )
    closest = _check_budget(job, spaces[0])
    _check_tools(target)
    settings = {
        "images": [training.digest(), held.digest()],
        "target": target,
        "budget": list(budget),
        "flip": flip,
        "space": space,
        "supernets": supernets,
        "supernet epochs": supernet_epochs,
        "trial epochs": trial_epochs,
        "seed": seed,
    }
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    folder.mkdir(parents=True, exist_ok=True)
    url = storage or f"sqlite:///{folder.resolve() / 'study.db'}"
    with contextlib.closing(Study(url, study, settings)) as opened:
        return _search(job, opened, spaces, closest, tested, folder)


def _search(job: Job, study: Study, spaces: list[str], closest: Network, test: Images | None, folder: Path) -> Result:
    [plan] = study.run("analysis", 1, lambda _: supernas.plan(job, spaces, closest))
    space, starts = SPACES[plan.user_attrs["space"]], [Network.from_json(n) for n in plan.user_attrs["supernets"]]
    supernet = best(study.run("supernets", len(starts), lambda i: supernas.try_supernet(job, space, starts[i], i)))
    assert supernet is not None
    start, inherited = starts[supernet.user_attrs["index"]], study.weights_of(supernet)
    say(f"The best supernet has {start.design}")

    networks = list(itertools.islice(sparsenas.draw_networks(job, space, start), job.schedule.trials))
    trials = study.run("trials", len(networks), lambda i: sparsenas.try_network(job, space, networks[i], inherited, i))
    points = [(trial.value, Resources(**trial.user_attrs["resources"])) for trial in trials if trial.value is not None]
    if (winner := best(trials)) is None:
        nearest = min((Resources(**trial.user_attrs["resources"]) for trial in trials), key=job.budget.overshoot)
        raise BudgetError(
            f"No trial fits once compiled. Raise --trials, or the budget to {job.budget.raised_to(nearest)}."
        )
    write_files({folder / "trials.png": plot(points, None, job.budget)})
    network, number = Network.from_json(winner.user_attrs["network"]), winner.user_attrs["index"] + 1
    say(f"Trial {number} is the best, with {winner.value:.2f}%")

    # A search may be run again with more trials or epochs, so each winner and length is a stage of its own.
    stage = f"tuning trial {number} for {job.schedule.epochs} epochs"
    [tuned] = study.run(stage, 1, lambda _: sparsenas.fine_tune(job, network, study.weights_of(winner), study, stage))
    model = network.build(job.estimate.task)
    model.load_state_dict(study.weights_of(tuned))
    result = deliver(job, network, model, test, folder)
    need = Resources(result.ram_bytes, result.flash_bytes, result.instructions)
    write_files({folder / "trials.png": plot(points, (result.validation_accuracy, need), job.budget)})
    return result


def _check_counts(counts: dict[str, object]) -> None:
    for name, count in counts.items():
        if count is None and name in ("size", "instructions"):
            continue
        if not (isinstance(count, Integral) and int(count) > 0):
            raise InputError(f"{name} is {count!r}. Give a whole number of 1 or more.")


def _limits(
    target: str | None, board: str | None, ram: int | str | None, flash: int | str | None, instructions: int | None
) -> tuple[str, Budget]:
    ram_bytes, flash_bytes = parse_size(ram, "RAM"), parse_size(flash, "flash")
    if board is not None:
        named = find_board(board)
        target = target or named.core
        ram_bytes, flash_bytes = ram_bytes or named.ram_kib * 1024, flash_bytes or named.flash_kib * 1024
    if ram_bytes is None or flash_bytes is None:
        raise InputError("A search needs a budget. Give --ram and --flash, or --board.")
    core = find_core(target or "cortex-m7").name
    if core == "host" and instructions is not None:
        raise InputError("The host's instructions cannot be counted. Give a Cortex-M --target, or no --instructions.")
    return core, Budget(ram_bytes, flash_bytes, None if instructions is None else int(instructions))


def _find_device(name: str | None) -> torch.device:
    if name is None:
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.zeros(1, device=name).item()
    except Exception:  # the type depends on the backend
        raise InputError(f"PyTorch cannot use the device {name!r}. Give cpu, or a GPU such as cuda:0.") from None
    return torch.device(name)


def _check_budget(job: Job, space: str) -> Network:
    """Returns a network that fits."""
    network = closest_network(SPACES[space], job.budget, job.estimate)
    if job.budget.allows(need := job.estimate(network)):
        return network
    # The budget that is named must pass both the estimate and the compiler.
    job.seed_torch("smallest")
    model, enough = network.build(job.estimate.task), job.budget.raised_to(need)
    network.prune(model)
    exported = to_onnx(model, job.estimate.task)
    enough = enough.raised_to(compiled_need(exported, job.data.calibration[:4], job.estimate.target, enough))
    raise BudgetError(
        f"No network of the {space} space fits {job.budget}. The smallest budget that would do is {enough}. "
        "Smaller images need less: see --size."
    )


def _check_tools(target: str) -> None:
    """A missing compiler or emulator should not wait for the end of the training."""
    for each in dict.fromkeys(["host", target]):
        tvm_tiny.compile(edge_model((1, 1, 1)), each).run(np.zeros((1, 1, 1, 1), np.float32))


def _report_compiling(count: int) -> None:
    if count % _PIECES_A_LINE == 1:
        say(f"Estimating resources: compiling piece {count}")
