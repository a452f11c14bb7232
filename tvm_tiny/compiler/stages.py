"""What a user asks to happen after each named stage of the pipeline: their own passes, then a dump."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import tvm
from tvm import ir
from tvm_ffi import structural_equal

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.flatten_function import FlattenFunction
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.safe_writing import write_files

STAGES = ("import", "canonicalise", "quantise", "fuse", "choose", "lower")

UserPasses: TypeAlias = Mapping[str, ir.transform.Pass | Sequence[ir.transform.Pass]]


@dataclass(frozen=True)
class Hooks:
    passes: UserPasses = field(default_factory=dict)
    dump_folder: str | os.PathLike[str] | None = None
    built_in: Mapping[str, Sequence[ir.transform.Pass]] = field(default_factory=dict)  # ours, which end a stage

    def __post_init__(self) -> None:
        if not isinstance(self.passes, Mapping):
            raise InputError("`passes` is not a dictionary. Give the passes by stage, as {'import': [my_pass]}.")
        for stage in self.passes:
            if stage not in STAGES:
                raise InputError(f"There is no stage {stage!r}. Add passes after one of: {', '.join(STAGES)}.")
            if not all(isinstance(each, ir.transform.Pass) for each in self._own(stage)):
                raise InputError(
                    f"What is given for the stage {stage!r} is not a TVM pass. Make one with tvm.transform.module_pass."
                )

    def after(self, stage: str) -> list[ir.transform.Pass]:
        passes = list(self.built_in.get(stage, ()))
        passes += [_UserPasses(stage, own), FlattenFunction()] if (own := self._own(stage)) else []
        if self.dump_folder is not None:
            passes.append(_DumpModule(Path(self.dump_folder) / f"{STAGES.index(stage)}_{stage}.py"))
        return passes

    def _own(self, stage: str) -> Sequence[ir.transform.Pass]:
        given = self.passes.get(stage, ())
        return given if isinstance(given, list | tuple) else [given]


NO_HOOKS = Hooks()


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.UserPasses")
class _UserPasses:
    def __init__(self, stage: str, passes: Sequence[ir.transform.Pass]) -> None:
        self.stage, self.passes = stage, ir.transform.Sequential(list(passes))

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        result = self.passes(module)
        if "main" in module and not ("main" in result and structural_equal(result["main"].ty, module["main"].ty)):
            raise ModelError(
                f"The passes added after {self.stage!r} changed the model's inputs or outputs, which the C interface "
                "has fixed. Apply them to the IRModule before compiling it."
            )
        return result


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.DumpModule")
class _DumpModule:
    def __init__(self, path: Path) -> None:
        self.path = path

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        write_files({self.path: module.script().encode()})
        return module
