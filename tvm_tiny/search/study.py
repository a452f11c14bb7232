"""The search's steps as Optuna trials, which any number of workers take in turn. They share nothing but the storage.

A step is a stage and an index. A worker claims one by adding a running trial, and of two such claims the earlier
holds. Weights lie in a table of their own in the same database.
"""

import contextlib
import io
import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import optuna
import sqlalchemy
import torch
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from tvm_tiny import InputError

from .job import say

VERSION = 1
_BEAT_SECONDS, _SILENCE_SECONDS, _POLL_SECONDS = 10, 90, 1
_OPENING_ATTEMPTS = 4
_FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)
_REMEDY = "Choose another --output or --study."
_WEIGHTS = sqlalchemy.Table(
    "tvm_tiny_weights",
    sqlalchemy.MetaData(),
    sqlalchemy.Column("study", sqlalchemy.String(128), primary_key=True),
    sqlalchemy.Column("name", sqlalchemy.String(128), primary_key=True),
    sqlalchemy.Column("content", sqlalchemy.LargeBinary(2**31 - 1)),
)


@dataclass(frozen=True)
class Outcome:
    score: float | None  # None if it may not win
    parameters: Mapping[str, tuple[Any, Sequence[Any]]]  # each value, and those that it was drawn from
    facts: Mapping[str, Any] = field(default_factory=dict)  # JSON
    weights: Mapping[str, Any] | None = None


class Study:
    """`settings` names everything that decides a trial's result, so that no search continues another's."""

    def __init__(self, url: str, name: str, settings: Mapping[str, object]) -> None:
        self.name = name
        self._storage = _open(url)
        self._study = optuna.create_study(
            storage=self._storage, study_name=name, direction="maximize", load_if_exists=True
        )
        self._id = self._storage.get_study_id_from_name(name)
        self._last_beats: dict[int, tuple[object, float]] = {}
        self._check(settings)

    def close(self) -> None:
        self._storage.remove_session()
        self._storage.engine.dispose()

    def run(self, stage: str, count: int, work: Callable[[int], Outcome]) -> list[FrozenTrial]:
        """Takes steps until this worker or others have finished all. Returns their trials, by index."""
        is_waiting = False
        if done := sum(index < count for index in self._finished(stage)):
            say(f"{stage.capitalize()}: {done} of {count} already finished")
        while not (finished := self._finished(stage)).keys() >= set(range(count)):
            taken = {trial.user_attrs["index"] for trial in self._trials(stage) if self._holds(trial)}
            index = next((index for index in range(count) if index not in taken), None)
            if index is None:
                if not is_waiting:
                    say(f"{stage.capitalize()}: waiting for other workers")
                time.sleep(_POLL_SECONDS)
            else:
                self._take(stage, index, work)
            is_waiting = index is None
        return [finished[index] for index in range(count)]

    def weights_of(self, trial: FrozenTrial) -> dict[str, Any]:
        """Those of the best trial of a stage, or of its first so many, are always kept."""
        weights = self.load(f"trial {trial.number}")
        if weights is None:
            raise InputError(f"The study {self.name!r} has lost the weights of trial {trial.number}. {_REMEDY}")
        return weights

    def save(self, name: str, state: Mapping[str, Any]) -> None:
        content = io.BytesIO()
        torch.save(dict(state), content)
        with self._storage.engine.begin() as connection:
            connection.execute(_WEIGHTS.delete().where(_WEIGHTS.c.study == self.name, _WEIGHTS.c.name == name))
            connection.execute(_WEIGHTS.insert().values(study=self.name, name=name, content=content.getvalue()))

    def load(self, name: str) -> dict[str, Any] | None:
        query = sqlalchemy.select(_WEIGHTS.c.content).where(_WEIGHTS.c.study == self.name, _WEIGHTS.c.name == name)
        with self._storage.engine.connect() as connection:
            content = connection.execute(query).scalar()
        return None if content is None else torch.load(io.BytesIO(content), "cpu", weights_only=True)

    def _check(self, settings: Mapping[str, object]) -> None:
        has_trials = bool(self._study.trials)  # read first: a worker writes the settings before any trial
        if "tvm_tiny" not in self._study.user_attrs:
            if has_trials:
                raise InputError(f"The study {self.name!r} is not one of tvm_tiny's. {_REMEDY}")
            with contextlib.suppress(optuna.exceptions.StorageInternalError, sqlalchemy.exc.IntegrityError):
                self._study.set_user_attr("tvm_tiny", {"version": VERSION, "settings": settings})
        stored = self._study.user_attrs["tvm_tiny"]
        if stored["version"] != VERSION:
            raise InputError(
                f"The study {self.name!r} has version {stored['version']}, and this tvm_tiny reads {VERSION}. {_REMEDY}"
            )
        if changed := [name for name, value in settings.items() if stored["settings"].get(name) != value]:
            raise InputError(
                f"The study {self.name!r} is of a search that differs in its {' and '.join(changed)}. {_REMEDY}"
            )

    def _trials(self, stage: str) -> list[FrozenTrial]:
        return [trial for trial in self._study.get_trials(deepcopy=False) if trial.user_attrs.get("stage") == stage]

    def _finished(self, stage: str) -> dict[int, FrozenTrial]:
        return {t.user_attrs["index"]: t for t in reversed(self._trials(stage)) if t.state in _FINISHED}

    def _holds(self, trial: FrozenTrial) -> bool:
        """Whether it is finished or in a live worker's hands. If its worker has died, it is failed here."""
        if trial.state != TrialState.RUNNING:
            return trial.state in _FINISHED
        # Silence is timed on this machine's clock, since another's may differ.
        beat, since = self._last_beats.get(trial.number, (None, 0.0))
        if beat != trial.user_attrs["beat"]:
            _, since = self._last_beats[trial.number] = trial.user_attrs["beat"], time.monotonic()
        if time.monotonic() - since < _SILENCE_SECONDS and not _has_exited(*trial.user_attrs["worker"]):
            return True
        trial_id = self._storage.get_trial_id_from_study_id_trial_number(self._id, trial.number)
        with contextlib.suppress(RuntimeError):  # it has ended meanwhile
            self._storage.set_trial_state_values(trial_id, TrialState.FAIL)
        return self._storage.get_trial(trial_id).state in _FINISHED

    def _take(self, stage: str, index: int, work: Callable[[int], Outcome]) -> None:
        claim = {"stage": stage, "index": index, "worker": [socket.gethostname(), os.getpid()], "beat": 0}
        trial_id = self._storage.create_new_trial(
            self._id, optuna.trial.create_trial(state=TrialState.RUNNING, user_attrs=claim)
        )
        number = self._storage.get_trial_number_from_id(trial_id)
        try:
            rivals = [t for t in self._trials(stage) if t.user_attrs["index"] == index and t.number < number]
            if not any(map(self._holds, rivals)):
                with self._beating(trial_id):
                    self._record(trial_id, stage, index, work(index))
        finally:
            with contextlib.suppress(RuntimeError):  # as it should be, it has finished
                self._storage.set_trial_state_values(trial_id, TrialState.FAIL)

    def _record(self, trial_id: int, stage: str, index: int, outcome: Outcome) -> None:
        """The state is written last, so a finished trial is whole."""
        storage = self._storage
        earlier = [t.value for i, t in self._finished(stage).items() if i < index and t.value is not None]
        if outcome.weights is not None and outcome.score is not None and all(outcome.score > s for s in earlier):
            self.save(f"trial {storage.get_trial_number_from_id(trial_id)}", outcome.weights)
        # A worker that was silent for long finds its trial failed, and the step in another's hands.
        with contextlib.suppress(optuna.exceptions.UpdateFinishedTrialError):
            for name, value in outcome.facts.items():
                storage.set_trial_user_attr(trial_id, name, value)
            for name, (value, allowed) in outcome.parameters.items():
                storage.set_trial_param(trial_id, name, allowed.index(value), CategoricalDistribution(allowed))
            if outcome.score is None:
                storage.set_trial_state_values(trial_id, TrialState.PRUNED)
            else:
                storage.set_trial_state_values(trial_id, TrialState.COMPLETE, [outcome.score])

    @contextlib.contextmanager
    def _beating(self, trial_id: int) -> Iterator[None]:
        stopped = threading.Event()

        def beat() -> None:
            count = 0
            while not stopped.wait(_BEAT_SECONDS):
                count += 1
                with contextlib.suppress(RuntimeError, optuna.exceptions.OptunaError):
                    self._storage.set_trial_user_attr(trial_id, "beat", count)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()


def best(trials: list[FrozenTrial]) -> FrozenTrial | None:
    """The first of those with the highest score."""
    return max((trial for trial in trials if trial.value is not None), key=lambda t: t.value or 0.0, default=None)


def _open(url: str) -> optuna.storages.RDBStorage:
    """Workers that start together race to make the tables, and the losers try again."""
    options = {"connect_args": {"timeout": 60}} if url.startswith("sqlite") else {"pool_pre_ping": True}
    for attempt in range(1, _OPENING_ATTEMPTS + 1):
        try:
            storage = optuna.storages.RDBStorage(url, engine_kwargs=options)
            _WEIGHTS.create(storage.engine, checkfirst=True)
            return storage
        except Exception as error:  # each database's driver has errors of its own
            if attempt == _OPENING_ATTEMPTS or isinstance(error, ImportError | sqlalchemy.exc.ArgumentError):
                reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
                raise InputError(
                    f"The study's storage cannot be opened: {reason} "
                    "Give a database's URL, such as sqlite:///study.db, and install its driver."
                ) from None
            time.sleep(random.uniform(0.2, 0.6))
    raise AssertionError


def _has_exited(host: str, process: int) -> bool:
    if host != socket.gethostname() or os.name != "posix":
        return False
    try:
        os.kill(process, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
