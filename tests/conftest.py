"""Options and fixtures for every test. What a machine lacks skips a test, except in CI, where it fails."""

import os
from pathlib import Path

import hypothesis
import pytest

from tvm_tiny.micro.toolchain import MissingToolError, compiler_command, find_emulator
from tvm_tiny.schedules.cores import CORES

SHARED = Path(__file__).resolve().parents[2] / "shared"

hypothesis.settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("repeatable")


def skip_unless_in_ci(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def pytest_addoption(parser):
    parser.addoption("--full-matrix", action="store_true", help="test every core, compiler and optimisation level")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in ("training", "examples"):
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingToolError as error:
        skip_unless_in_ci(str(error))


# Fixtures build and run models too.
pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session")
def shared():
    """The folder of models and data beside the checkout."""
    if not SHARED.is_dir():
        skip_unless_in_ci("../shared, which holds the test models and data, is not beside the checkout")
    return SHARED


@pytest.fixture(scope="session")
def cortex_m_tools():
    """For tests that would not see a MissingToolError, such as those of the command line."""
    compiler_command(CORES["cortex-m7"])
    find_emulator()
