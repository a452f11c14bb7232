"""The same bits and no warning on every core, compiler and optimisation level. `make matrix` runs all of them."""

import functools
import itertools

import numpy as np
import pytest
from encoder_model import small_encoder
from harness import STRICT

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES

pytestmark = pytest.mark.slow

COMPILERS, LEVELS = ("gcc", "clang"), ("-O0", "-Os", "-O2")


def pytest_generate_tests(metafunc):
    if "level" in metafunc.fixturenames:
        builds = list(itertools.product(CORES, COMPILERS, LEVELS))
        if not metafunc.config.getoption("--full-matrix"):  # every pair of any two of the three
            builds = [
                (core, COMPILERS[(i + j) % 2], level) for i, core in enumerate(CORES) for j, level in enumerate(LEVELS)
            ]
        metafunc.parametrize(("target", "compiler", "level"), builds)


@functools.cache
def compiled(target):
    model, samples = small_encoder()
    return tvm_tiny.compile(model, target, calibration=samples), samples


@functools.cache
def expected():
    module, samples = compiled("host")
    assert module.verify(samples).passed
    return module.run(samples)


def assert_same_bits(target, options):
    module, samples = compiled(target)
    execution = execute(module._program, list(samples.values()), options, misalign=True)
    for actual, wanted in zip(execution.outputs, expected(), strict=True):
        np.testing.assert_array_equal(actual, wanted)
    return execution


def test_every_build_gives_the_same_bits(target, compiler, level):
    execution = assert_same_bits(target, BuildOptions(compiler, level, STRICT))
    assert (execution.stack_bytes or 0) <= 1024


@pytest.mark.parametrize("target", ["cortex-m7", "cortex-m55"])
def test_the_portable_twins_give_the_same_bits(target):
    assert_same_bits(target, BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE")))


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m55"])
def test_the_report_bounds_what_is_measured(target):
    module, samples = compiled(target)
    profile, report = module.profile(samples), module.report
    assert profile.flash_bytes <= report.flash_bytes <= 1.35 * profile.flash_bytes
    assert profile.ram_bytes <= report.ram_bytes <= profile.ram_bytes + 512
    assert [layer.name for layer in profile.layers] == [layer.name for layer in report.layers]
    assert all(layer.instructions > 0 for layer in profile.layers if "dense" in layer.kernel)
