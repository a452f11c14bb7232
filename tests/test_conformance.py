"""A seeded part of ONNX's node tests. `make conformance` runs them all."""

import os
import random
from types import SimpleNamespace

import conformance
import onnx


def test_no_case_is_wrong_or_crashes():
    outcomes = [conformance.judge(case) for case in random.Random(0).sample(conformance.node_tests(), 100)]
    assert [outcome for outcome in outcomes if outcome.verdict in ("wrong", "crashed")] == []
    assert sum(outcome.verdict == "passed" for outcome in outcomes) >= 65


class Fatal(list):
    def __getitem__(self, index):
        os._exit(1)


def test_a_case_that_kills_its_process_counts_as_crashed():
    cases = [SimpleNamespace(name=name, model=onnx.ModelProto(), data_sets=Fatal()) for name in "ab"]
    assert [(o.case, o.verdict) for o in conformance.judge_all(cases, 2)] == [("a", "crashed"), ("b", "crashed")]
