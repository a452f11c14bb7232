"""What importing the package adds to TVM: a target tag for each core, the pipeline, and the tensor intrinsics."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.compiler.options import Options, find_core
from tvm_tiny.compiler.pipeline import canonical_passes, fusion_passes, lowering_passes
from tvm_tiny.compiler.stages import Hooks, UserPasses
from tvm_tiny.relay_passes.flatten_function import FlattenFunction
from tvm_tiny.schedules.cores import CORES

from .intrinsics import dot_int8


def register() -> None:
    relax.register_pipeline("tvm_tiny")(_pipeline)
    for core in CORES.values():
        arm = {"keys": ["arm_cpu", "cpu"], "mcpu": core.name} if core.board else {}
        tvm.target.register_tag(f"tvm_tiny/{core.name}", {"kind": "c", **arm})
        dot_int8(core.name)


def _pipeline(
    *,
    target: str | tvm.target.Target = "cortex-m7",
    calibration: Sequence[np.ndarray] | None = None,
    optimize: Literal["speed", "size"] = "speed",
    passes: UserPasses | None = None,
) -> ir.transform.Pass:
    options, hooks = Options(find_core(target), optimize=optimize), Hooks(passes or {})
    stages = [canonical_passes(hooks), fusion_passes(options, calibration, hooks), lowering_passes(options, hooks)]
    return ir.transform.Sequential([FlattenFunction(), *stages], name="tvm_tiny")
