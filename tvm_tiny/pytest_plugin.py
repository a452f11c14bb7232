"""Fixtures that test a user's model on emulated cores."""

from collections.abc import Callable
from typing import Any

import pytest

import tvm_tiny

from . import Module


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("tvm_tiny")
    group.addoption(
        "--tvm-tiny-target", action="append", metavar="CORE", help="test on this core (cortex-m7); may be repeated"
    )
    group.addoption("--tvm-tiny-port", metavar="PORT", help="verify on the board at this serial port")
    group.addoption("--tvm-tiny-baud-rate", type=int, default=115200, metavar="RATE", help="that port's speed")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """A test that chooses its own cores keeps them."""
    targets = metafunc.config.getoption("tvm_tiny_target")
    marks = metafunc.definition.iter_markers("parametrize")
    chooses = any("tvm_tiny_target" in str(mark.kwargs.get("argnames") or mark.args[0]) for mark in marks)
    if targets and "tvm_tiny_target" in metafunc.fixturenames and not chooses:
        metafunc.parametrize("tvm_tiny_target", targets)


@pytest.fixture
def tvm_tiny_target() -> str:
    """The core to test on: each --tvm-tiny-target in turn."""
    return "cortex-m7"


@pytest.fixture
def tvm_tiny_verify(tvm_tiny_target: str, pytestconfig: pytest.Config) -> Callable[..., Module]:
    """`tvm_tiny_verify(model, samples, *, tolerance=None, **options_of_compile)` verifies, and returns the module."""
    port, baud_rate = (pytestconfig.getoption(name) for name in ("tvm_tiny_port", "tvm_tiny_baud_rate"))

    def verify(model: object, samples: object, *, tolerance: float | None = None, **options: Any) -> Module:
        if "board" not in options:
            options.setdefault("target", tvm_tiny_target)
        try:
            module = tvm_tiny.compile(model, **options)
            module.verify(samples, tolerance=tolerance, port=port, baud_rate=baud_rate)
        except tvm_tiny.Error as error:
            failure = f"{type(error).__name__}: {error}"
        else:
            return module
        pytest.fail(failure, pytrace=False)

    return verify
