"""The source file with the static pools and the functions that the header declares."""

from collections.abc import Sequence

import numpy as np

from tvm_tiny.interface.program import DEFAULT_POOL, Program, Tensor
from tvm_tiny.schedules.kernel.footprint import ALIGNMENT

from .arena import Arena
from .c_decoder import decoder_functions
from .c_header import banner, map_signature, run_signature
from .call_sequence import CallSequence, Value
from .constant_pool import static_pool

_PLACEMENT = f"""#ifndef TVM_TINY_WORKSPACE_SECTION
#define TVM_TINY_WORKSPACE_SECTION ".bss.noinit.tvm"
#endif
#ifndef TVM_TINY_CONSTANT_SECTION
#if defined(TEENSYDUINO) && defined(__IMXRT1062__)
#define TVM_TINY_CONSTANT_SECTION ".progmem.tvm" /* Teensy 4's linker script copies .rodata to RAM */
#else
#define TVM_TINY_CONSTANT_SECTION ".rodata.tvm"
#endif
#endif

#define TVMGEN_ALIGNED __attribute__((aligned({ALIGNMENT})))
#ifdef __ELF__
#define TVMGEN_POOL(name) TVMGEN_ALIGNED __attribute__((section(name)))
#else
#define TVMGEN_POOL(name) TVMGEN_ALIGNED
#endif"""


def workspace_parameter(pool: int) -> str:
    return f"workspace_{pool}" if pool else "workspace"


def main_parameters(program: Program) -> dict[str, str]:
    """The C type of each parameter of the main function, by name."""
    tensors = [f"in_{t.member}" for t in program.inputs] + [f"out_{t.member}" for t in program.outputs]
    tensors = ["in_token", "in_position", "cache", "out_logits"] if program.decoder else tensors
    return {
        **dict.fromkeys([] if program.io_in_workspace else tensors, "void*"),
        "constants": "const uint8_t*",
        **dict.fromkeys(map(workspace_parameter, range(len(program.workspace_pools) or 1)), "uint8_t*"),
    }


def main_signature(program: Program) -> str:
    parameters = ", ".join(f"{c_type} {name}" for name, c_type in main_parameters(program).items())
    return f"int32_t tvmgen_{program.name}___tvm_main__({parameters})"


def entry_source(program: Program, sequence: CallSequence, arena: Arena) -> str:
    pools = "" if program.constant_pool else static_pool(sequence.constants)
    if arena.size and not program.workspace_pools:
        pools += f"static uint8_t {DEFAULT_POOL}[{arena.size}] TVMGEN_POOL(TVM_TINY_WORKSPACE_SECTION);\n\n"
    memory = _memory_arguments(program, sequence, arena)
    functions = decoder_functions(program, sequence, memory) if program.decoder else [_run(program, memory)]
    if program.io_in_workspace:
        functions.append(_map(program, "inputs", program.inputs, sequence.inputs, arena))
        functions.append(_map(program, "outputs", program.outputs, sequence.outputs, arena))
    definitions = "\n\n".join(functions)
    return f"""{banner(program, "constants, the arena and the entry point")}
#include "tvmgen_{program.name}.h"

#include <math.h>
#include <stddef.h>

{_PLACEMENT}

{pools}{main_signature(program)};

{definitions}
"""


def _memory_arguments(program: Program, sequence: CallSequence, arena: Arena) -> list[str]:
    constants = "(const uint8_t*)&global_const_workspace" if sequence.constants else "0"
    if program.constant_pool:
        constants = f"(const uint8_t*)workspace_pools->{program.constant_pool.name}"
    workspaces = [f"(uint8_t*)workspace_pools->{pool.name}" for pool in program.workspace_pools]
    return [constants, *(workspaces or [DEFAULT_POOL if arena.size else "0"])]


def _run(program: Program, memory: Sequence[str]) -> str:
    sides = {} if program.io_in_workspace else {"inputs": program.inputs, "outputs": program.outputs}
    tensors = {f"{side}->{t.member}": np.dtype(t.dtype).itemsize for side, members in sides.items() for t in members}
    alignments = tensors | {f"workspace_pools->{pool.name}": ALIGNMENT for pool in program.external_pools}
    lines = [f"  (void){side};" for side, members in sides.items() if not members]
    lines += [
        f"  if ((uintptr_t){pointer} % {size} != 0) return TVMGEN_{program.name.upper()}_ERROR_MISALIGNED_BUFFER;"
        for pointer, size in alignments.items()
        if size > 1
    ]
    arguments = [*tensors, *memory]
    lines.append(f"  return tvmgen_{program.name}___tvm_main__({', '.join(arguments)});")
    return "\n".join([f"{run_signature(program)} {{", *lines, "}"])


def _map(program: Program, side: str, tensors: Sequence[Tensor], values: Sequence[Value], arena: Arena) -> str:
    lines = [] if tensors else ["  (void)workspace_pools;", "  mapped.unused = 0;"]
    for tensor, value in zip(tensors, values, strict=True):
        assert value.buffer is not None
        pool, offset = program.workspace_pools[arena.pool_of[value.buffer]], arena.offsets[value.buffer]
        lines.append(f"  mapped.{tensor.member} = (uint8_t*)workspace_pools->{pool.name} + {offset};")
    opening = [f"{map_signature(program, side)} {{", f"  struct tvmgen_{program.name}_{side} mapped;"]
    return "\n".join([*opening, *lines, "  return mapped;", "}"])
