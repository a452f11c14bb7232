"""A seeded part of ONNX's node tests. `make conformance` runs them all."""

import importlib
import os
import pkgutil
import random
from types import SimpleNamespace

import conformance
import onnx
import pytest
from onnx.backend.test.case import node

pytestmark = pytest.mark.slow


def import_some_operators(package):
    """Generating the tests of every operator would take longer than running these."""
    for name in random.Random(0).sample(sorted(module.name for module in pkgutil.iter_modules(package.__path__)), 16):
        importlib.import_module(f"{package.__name__}.{name}")


def test_no_case_is_wrong_or_crashes(monkeypatch):
    monkeypatch.setattr(node, "import_recursive", import_some_operators)
    outcomes = [conformance.judge(case) for case in random.Random(0).sample(conformance.node_tests(), 30)]
    assert [outcome for outcome in outcomes if outcome.verdict in ("wrong", "crashed")] == []
    assert sum(outcome.verdict == "passed" for outcome in outcomes) >= 0.65 * len(outcomes)


class Fatal(list):
    def __getitem__(self, index):
        os._exit(1)


def test_a_case_that_kills_its_process_counts_as_crashed():
    cases = [SimpleNamespace(name=name, model=onnx.ModelProto(), data_sets=Fatal()) for name in "ab"]
    assert [(o.case, o.verdict) for o in conformance.judge_all(cases, 2)] == [("a", "crashed"), ("b", "crashed")]
