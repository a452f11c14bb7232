"""The C that is generated beside a model's own: a decoder's generator, and a tokenizer."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from tvm_tiny.aot.c_generation import GENERATION_CODE_BYTES, GENERATOR_BYTES, generation_files
from tvm_tiny.aot.emit import Emitted
from tvm_tiny.interface.program import Program
from tvm_tiny.text import TokenizerSpec, generate_tokenizer


@dataclass(frozen=True)
class Companion:
    files: Mapping[str, str]
    table_bytes: int
    code_bytes: int
    ram_bytes: int

    def added_to(self, emitted: Emitted) -> Emitted:
        """So that budgets count it too."""
        program, report = emitted.program, emitted.report
        return dataclasses.replace(
            emitted,
            program=dataclasses.replace(program, files={**program.files, **self.files}),
            report=dataclasses.replace(
                report,
                tokenizer_bytes=report.tokenizer_bytes + self.table_bytes,
                estimated_code_bytes=report.estimated_code_bytes + self.code_bytes,
                text_state_bytes=report.text_state_bytes + self.ram_bytes,
            ),
        )


def generator_companion(interface: Program) -> Companion:
    return Companion(generation_files(interface), 0, GENERATION_CODE_BYTES, GENERATOR_BYTES)


def tokenizer_companion(spec: TokenizerSpec, module_name: str) -> Companion:
    made = generate_tokenizer(spec, module_name)
    return Companion(made.files, made.constant_bytes, made.estimated_code_bytes, made.ram_bytes)
