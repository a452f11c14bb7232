"""Runs ONNX's own node tests through tvm_tiny on the host, and writes docs/operators.md from the results."""

import argparse
import collections
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import onnx
from onnx.backend.test.case.node import collect_testcases

import tvm_tiny
from tvm_tiny.frontend.onnx_importer import MICROSOFT_OPERATORS
from tvm_tiny.frontend.tflite_importer import SUPPORTED
from tvm_tiny.frontend.tflite_reference import LACKING

PAGE = Path(__file__).resolve().parents[1] / "docs" / "operators.md"
_CASE_SECONDS = 300


@dataclass(frozen=True)
class Outcome:
    case: str
    operator: str  # empty for a case of several nodes
    verdict: Literal["passed", "refused", "wrong", "crashed"]
    detail: str = ""


def node_tests() -> list[Any]:
    with warnings.catch_warnings(action="ignore"):
        return sorted(collect_testcases(None), key=lambda case: case.name)


def judge_all(cases: Sequence[Any], workers: int) -> Iterator[Outcome]:
    """In other processes, so that a case which kills its own, or hangs, counts as crashed and the run goes on."""
    done = 0
    while done < len(cases):
        try:
            with ProcessPoolExecutor(workers) as pool:
                for outcome in pool.map(_judge_in_time, cases[done:]):
                    done += 1
                    yield outcome
        except BrokenProcessPool:
            case, done = cases[done], done + 1
            if workers > 1:  # another worker may be the one that died
                yield from judge_all([case], 1)
            else:
                yield Outcome(case.name, _operator(case), "crashed", "its process died or ran out of time")


def _judge_in_time(case: Any) -> Outcome:
    signal.alarm(_CASE_SECONDS)
    outcome = judge(case)
    signal.alarm(0)
    return outcome


def _operator(case: Any) -> str:
    nodes = case.model.graph.node
    return str(nodes[0].op_type) if len(nodes) == 1 and "expanded" not in case.name else ""


def judge(case: Any) -> Outcome:
    """If the case is refused as it stands, bind its integer inputs, and then all, as constants; but never the first."""
    operator = _operator(case)
    inputs, expected = ([_as_array(value) for value in values] for values in case.data_sets[0])
    later = [index for index, value in enumerate(inputs) if index and isinstance(value, np.ndarray)]
    reason = ""
    for bound in dict.fromkeys([(), tuple(i for i in later if inputs[i].dtype == np.int64), tuple(later)]):
        try:
            module = tvm_tiny.compile(_with_constants(case.model, {i: inputs[i] for i in bound}), "host")
            given = [value for index, value in enumerate(inputs) if index not in bound]
            results = module.run({tensor.name: value for tensor, value in zip(module.inputs, given, strict=True)})
        except tvm_tiny.InputError as error:
            reason = str(error)
            if not re.search("[Nn]ode '|which no node reads", reason):  # so the compiler did not foresee it
                return Outcome(case.name, operator, "crashed", reason)
            continue
        except Exception as error:
            return Outcome(case.name, operator, "crashed", f"{type(error).__name__}: {error}")
        difference = _difference(results if isinstance(results, tuple) else (results,), expected, case)
        return Outcome(case.name, operator, "wrong" if difference else "passed", difference)
    return Outcome(case.name, operator, "refused", reason)


def _as_array(value: Any) -> Any:
    if isinstance(value, onnx.TensorProto):
        return onnx.numpy_helper.to_array(value)
    return np.asarray(value) if isinstance(value, np.generic) else value


def _with_constants(model: onnx.ModelProto, values: dict[int, np.ndarray]) -> onnx.ModelProto:
    bound = onnx.ModelProto()
    bound.CopyFrom(model)
    for index in sorted(values, reverse=True):
        bound.graph.initializer.append(onnx.numpy_helper.from_array(values[index], bound.graph.input[index].name))
        del bound.graph.input[index]
    return bound


def _difference(results: tuple[np.ndarray, ...], expected: list[Any], case: Any) -> str:
    for actual, wanted in zip(results, expected, strict=True):
        if not isinstance(wanted, np.ndarray) or (actual.shape, actual.dtype) != (wanted.shape, wanted.dtype):
            return f"{actual.dtype} {actual.shape} for {getattr(wanted, 'dtype', type(wanted))} {np.shape(wanted)}"
        if actual.dtype.kind == "f":
            is_close = np.isclose(actual, wanted, case.rtol, case.atol, equal_nan=True)
        else:
            is_close = actual == wanted
        if not is_close.all():
            return f"{np.sum(~is_close)} of {wanted.size} differ, as {actual[~is_close][0]} for {wanted[~is_close][0]}"
    return ""


def page(outcomes: list[Outcome]) -> str:
    totals = collections.Counter(outcome.verdict for outcome in outcomes)
    by_operator = collections.defaultdict(list)
    for outcome in outcomes:
        if outcome.operator:
            by_operator[outcome.operator].append(outcome)
    passed = {name: sum(o.verdict == "passed" for o in group) for name, group in sorted(by_operator.items())}
    rows = [
        f"| {name} | {count} of {len(by_operator[name])} | {_reasons(by_operator[name])} |"
        for name, count in passed.items()
        if 0 < count < len(by_operator[name])
    ]
    whole = ", ".join(name for name, count in passed.items() if count == len(by_operator[name]))
    never = ", ".join(name for name, count in passed.items() if count == 0)
    return f"""# Operators

`make conformance` writes this page.

## ONNX

The {len(outcomes):,} node tests of onnx {onnx.__version__} run on the `host` target, at their own tolerances:
**{totals["passed"]:,} pass**, {totals["refused"]:,} are refused with a reason,
{totals["wrong"]} are wrong and {totals["crashed"]} crash. A test's inputs after the first are bound as constants where
it needs that. The lists count tests of one node. An operator whose inputs are all constant is computed while
compiling, whichever list it is in.

### Every test passes

{whole}.

### Some tests pass

| Operator | Tests passed | Commonest reason for the rest |
|---|---|---|
{chr(10).join(rows)}

### Every test is refused

{never}.

### onnxruntime's own operators

The node tests do not cover the domain `com.microsoft`. These of its operators are imported; any other operator of a
custom domain is refused.

{", ".join(sorted(MICROSOFT_OPERATORS))}.

## TFLite

These operators are imported, in float32 and in full int8. `CAST`, `REDUCE_PROD` and `SHAPE` are taken only in
arithmetic on shapes.

{", ".join(sorted(SUPPORTED))}.

The reference is TFLite Micro, and int8 results equal its results bit for bit. It has no kernel for
{", ".join(LACKING)}. For those the reference is LiteRT's formula, as tvm_tiny computes it, so `verify` checks the
generated C but not the formula. It says so, and TFLite Micro still runs the rest of the model.
"""


def _reasons(outcomes: list[Outcome]) -> str:
    causes = (o.detail.split("unsupported: ")[-1].split(". ")[0] for o in outcomes if o.verdict != "passed")
    ((cause, _),) = collections.Counter(re.sub(r" ?'[^']*'|\|", "", cause) for cause in causes).most_common(1)
    return cause[:110]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", help="run only tests whose names match, and print each refusal")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="processes to run them in")
    arguments = parser.parse_args()
    pattern = arguments.pattern
    cases = [case for case in node_tests() if re.search(pattern or "", case.name)]
    outcomes = []
    for outcome in judge_all(cases, arguments.workers):
        outcomes.append(outcome)
        if outcome.verdict in ("wrong", "crashed") or (pattern and outcome.verdict == "refused"):
            print(f"{outcome.verdict} {outcome.case}: {' '.join(outcome.detail.split())[:400]}", flush=True)
    totals = collections.Counter(outcome.verdict for outcome in outcomes)
    print(", ".join(f"{count} {verdict}" for verdict, count in totals.most_common()))
    if not pattern:
        PAGE.write_text(page(outcomes), encoding="utf-8")
    sys.exit(1 if totals["wrong"] or totals["crashed"] else 0)


if __name__ == "__main__":
    main()
