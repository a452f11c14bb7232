import contextlib
import json
import os
import random
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import optuna
import pytest
import search_worker
from optuna.trial import TrialState

import tvm_tiny
from tvm_tiny.search import find_model, run, study, supernas
from tvm_tiny.search.budget import Budget, draw_fitting, lean_network
from tvm_tiny.search.estimator import Resources
from tvm_tiny.search.job import Job, Schedule
from tvm_tiny.search.space import SPACES, Network, Task
from tvm_tiny.search.study import Outcome, Study, best

OPTIONS = {"ram": "20K", "flash": "64K", "supernets": 2, "supernet_epochs": 1, "trials": 4, "trial_epochs": 1}


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Each class is brighter in one colour."""
    file, labels = tmp_path_factory.mktemp("images") / "images.npz", np.arange(90) % 3
    pixels = np.random.default_rng(0).integers(0, 128, (90, 8, 8, 3)) + 127 * np.eye(3, dtype=int)[labels, None, None]
    np.savez(file, x=pixels, y=np.array(["red", "green", "blue"])[labels])
    return file


@pytest.fixture
def tiny_space(monkeypatch):
    for module in (run, supernas):
        monkeypatch.setattr(module, "SPACES", {"tiny": search_worker.TINY})


def trials_of(url, stage):
    return [t for t in optuna.load_study(study_name="tinyformer", storage=url).trials if t.user_attrs["stage"] == stage]


def test_two_workers_are_killed_and_the_search_resumes(images, tmp_path, tiny_space, cortex_m_tools, capsys):
    url = f"sqlite:///{tmp_path / 'shared.db'}"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (OPTIONS | {"storage": url}).items()]
    command = [sys.executable, search_worker.__file__, "search", images, *flags, "-o", tmp_path / "first"]
    with contextlib.ExitStack() as stack:
        workers = []
        for _ in range(2):
            worker = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | {"STALL_FROM": "2"})
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        assert all("Stalled\n" in worker.stdout for worker in workers)
    before = trials_of(url, "trials")
    finished = [trial for trial in before if trial.state == TrialState.COMPLETE]
    assert sorted(trial.user_attrs["index"] for trial in finished) == [0, 1]
    assert {t.user_attrs["worker"][1] for t in before if t.state == TrialState.RUNNING} == {w.pid for w in workers}

    # Another folder stands for another machine: only the storage is shared.
    output = tmp_path / "second"
    result = find_model(images, output, storage=url, test=images, epochs=8, **OPTIONS)
    printed, after = capsys.readouterr().out, trials_of(url, "trials")
    assert all(trial in after for trial in finished) and TrialState.RUNNING not in {trial.state for trial in after}
    assert re.findall(r"Trial (\d) of 4", printed) == ["3", "4"] and "Supernet 1" not in printed and "PASSED" in printed
    assert result.labels == ("blue", "green", "red") and result.test_accuracy > 90

    described, report = json.loads((output / "result.json").read_text()), tvm_tiny.load(output / "model.tar").report
    winner = max((t for t in after if t.value is not None), key=lambda t: (t.value, -t.user_attrs["index"]))
    assert described["blocks"] == winner.user_attrs["network"]["blocks"]
    assert (described["ram_bytes"], report.ram_budget_bytes) == (report.ram_bytes, 20 * 1024)
    assert (output / "trials.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(tvm_tiny.InputError, match="differs in its seed"):
        find_model(images, output, storage=url, seed=1, **OPTIONS)


def test_an_impossible_budget_names_one_that_will_do(images, tmp_path, tiny_space, cortex_m_tools):
    with pytest.raises(tvm_tiny.BudgetError) as refusal:
        find_model(images, tmp_path, ram=1000, flash="64K", instructions=100)
    assert not (tmp_path / "study.db").exists()
    found = re.search(r"would do is --ram (\d+) --flash (65536) --instructions (\d+)", str(refusal.value))
    ram, flash, instructions = map(int, found.groups())
    brief = {"supernets": 1, "supernet_epochs": 1, "trials": 1, "trial_epochs": 1, "epochs": 4}
    result = find_model(images, tmp_path, ram=ram, flash=flash, instructions=instructions, **brief)
    assert 0.9 * ram <= result.ram_bytes <= ram and 0.8 * instructions <= result.instructions <= instructions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ram": None}, "needs a budget"),
        ({"epochs": 0}, "epochs is 0"),
        ({"size": 30}, "multiple of 4"),
        ({"space": "vast"}, "Choose one of: tiny"),
        ({"device": "abacus"}, "cannot use the device"),
        ({"target": "host", "instructions": 10**6}, "cannot be counted"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(images, tmp_path, options, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        find_model(images, tmp_path / "out", **OPTIONS | options)
    assert not (tmp_path / "out").exists()


class CountingEstimator:
    """A hundred instructions for each parameter, so that choosing a space takes no compiling."""

    task = Task(32, 32, 3, 10)

    def __call__(self, network):
        return Resources(1, 1, 100 * network.parameters(self.task))


@pytest.mark.parametrize(
    ("ram", "instructions", "space"),
    [(120_000, None, "normal"), (300_000, None, "large"), (10**8, None, "huge"), (300_000, 6_000_000, "tiny")],
)
def test_the_space_follows_the_budget(ram, instructions, space, monkeypatch):
    monkeypatch.setattr(supernas, "_ANALYSED", 100)
    estimate, budget = CountingEstimator(), Budget(ram, 10**9, instructions)
    schedule = Schedule(supernets=2, supernet_epochs=1, trials=1, trial_epochs=1, epochs=1)
    job = Job(data=None, budget=budget, estimate=estimate, schedule=schedule, seed=0)
    plan = supernas.plan(job, list(SPACES), lean_network(SPACES["tiny"], estimate.task)).facts
    starts = [Network.from_json(stored) for stored in plan["supernets"]]
    assert plan["space"] == space and len({start.design for start in starts}) == 2
    assert all(start.design in SPACES[space].designs() and budget.allows(estimate(start)) for start in starts)


def test_networks_that_fit_are_drawn_even_when_rare():
    estimate = CountingEstimator()
    start = lean_network(SPACES["huge"], estimate.task)
    budget = Budget(*estimate(start))
    drawn = draw_fitting(SPACES["huge"], start, budget, estimate, random.Random(0))
    assert drawn != start and budget.allows(estimate(drawn))


@pytest.fixture
def open_study(tmp_path):
    with contextlib.ExitStack() as stack:
        url = f"sqlite:///{tmp_path / 'study.db'}"
        yield lambda: stack.enter_context(contextlib.closing(Study(url, "tinyformer", {"seed": 0})))


def test_each_step_is_done_once_and_the_best_keeps_its_weights(open_study, monkeypatch):
    monkeypatch.setattr(study, "_POLL_SECONDS", 0.05)
    scores, done = [3.0, None, 7.0, 7.0, 5.0], []

    def work(index):
        done.append(index)
        return Outcome(scores[index], {}, weights={"index": index})

    workers = [threading.Thread(target=open_study().run, args=("trials", 5, work)) for _ in range(3)]
    for action in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            action(worker)
    assert sorted(done) == list(range(5))
    opened = open_study()
    assert [opened.weights_of(best(opened.run("trials", count, None)))["index"] for count in (2, 5)] == [0, 2]


def test_a_silent_worker_on_another_machine_loses_its_step(open_study, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_SILENCE_SECONDS", 0.2)
    monkeypatch.setattr(study, "_POLL_SECONDS", 0.05)
    opened, url = open_study(), f"sqlite:///{tmp_path / 'study.db'}"
    claim = {"stage": "trials", "index": 0, "worker": ["elsewhere", 1], "beat": 3}
    stored = optuna.load_study(study_name="tinyformer", storage=url)
    stored.add_trial(optuna.trial.create_trial(state=TrialState.RUNNING, user_attrs=claim))
    order = []
    opened.run("trials", 2, lambda index: order.append(index) or Outcome(1.0, {}))
    assert order == [1, 0] and stored.trials[0].state == TrialState.FAIL

    stored.set_user_attr("tvm_tiny", {"version": 2})
    with pytest.raises(tvm_tiny.InputError, match="has version 2"):
        open_study()


def test_a_damaged_storage_is_refused_and_left_alone(open_study, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_OPENING_ATTEMPTS", 1)
    Path(tmp_path, "study.db").write_text("not a database" * 20)
    with pytest.raises(tvm_tiny.InputError, match="storage cannot be opened"):
        open_study()
    assert Path(tmp_path, "study.db").read_text() == "not a database" * 20
