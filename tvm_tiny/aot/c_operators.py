"""The source file with the microkernels, the layers, and the main function that calls them in order."""

import hashlib
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.errors import InputError
from tvm_tiny.interface.c_names import comment
from tvm_tiny.interface.c_types import stored_type
from tvm_tiny.interface.program import Program
from tvm_tiny.report.layers import RoutineReport
from tvm_tiny.schedules.general.user_kernel import imported_c
from tvm_tiny.schedules.kernel.footprint import function_bytes, microkernel_bytes
from tvm_tiny.schedules.kernel.microkernel import microkernels_of

from . import c_decoder
from .arena import Arena, Buffer
from .c_entry import main_parameters, main_signature, workspace_parameter
from .c_functions import CFunction, print_function, print_microkernel
from .c_header import banner
from .c_support import Support
from .call_sequence import Call, CallSequence, Value
from .constant_pool import constant_offsets
from .library_sizes import library_bytes, maths_bytes

_CALL_BYTES = 32  # setting up one layer's pointers
_ENTRY_BYTES = 96
_POINTER_BYTES = 16  # checking one pool, or mapping one tensor
_SOURCE_CHARACTERS_A_BYTE = 2

_PRELUDE = """#include <math.h>
#include <stdint.h>
#include <string.h>

/* A fused multiply-add would round differently from one core to the next. -ffast-math would also lose the infinities
 * that masks use. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#define TVMGEN_FAST_MATH
#endif
#ifdef __clang__
#ifdef TVMGEN_FAST_MATH
#error "Clang cannot undo -ffast-math from within a file. Compile this one with -fno-fast-math."
#endif
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__)
#ifdef TVMGEN_FAST_MATH
#pragma GCC optimize("no-fast-math")
#endif
#pragma GCC optimize("fp-contract=off")
#endif

/* Each kernel in assembly has a twin in C that gives the same bits. Define TVM_TINY_PORTABLE to use only the twins. */
#if !defined(TVM_TINY_PORTABLE) && defined(__thumb__) && !defined(__ARM_BIG_ENDIAN)
#define TVMGEN_THUMB1
#endif
#if defined(TVMGEN_THUMB1) && defined(__thumb2__) && defined(__ARM_FEATURE_UNALIGNED)
#define TVMGEN_THUMB2
#ifdef __ARM_FEATURE_DSP
#define TVMGEN_DSP
#endif
#ifdef __ARM_FEATURE_MVE
#define TVMGEN_HELIUM
#endif
#endif
#if defined(TVMGEN_DSP) && defined(__ARM_FP) && (__ARM_FP & 4)
#define TVMGEN_DSP_FLOAT
#if defined(TVMGEN_HELIUM) && (__ARM_FEATURE_MVE & 2)
#define TVMGEN_HELIUM_FLOAT
#endif
#endif

#define TVMGEN_UNUSED __attribute__((unused))
#define TVMGEN_INLINE static inline __attribute__((always_inline, unused))
#define TVMGEN_KERNEL static __attribute__((noinline, unused))

/* GCC would put stack canaries and profiling calls even ahead of a naked function's assembly, over its arguments. */
#if defined(__clang__)
#define TVMGEN_BARE no_stack_protector
#elif __GNUC__ >= 11
#define TVMGEN_BARE no_stack_protector, no_profile_instrument_function
#else
#define TVMGEN_BARE optimize("no-stack-protector")
#endif
#define TVMGEN_NAKED static __attribute__((naked, unused, no_instrument_function, TVMGEN_BARE))

/* The exception to the same bits: Helium's only multiply-add on floats is fused, and products in C follow it. */
#ifdef TVMGEN_HELIUM_FLOAT
#define TVMGEN_MULTIPLY_ADD(total, a, b) \\
  __extension__({ register float f_ = (total); __asm__("vfma.f32 %0, %1, %2" : "+t"(f_) : "t"(a), "t"(b)); f_; })
#else
#define TVMGEN_MULTIPLY_ADD(total, a, b) ((total) + (a) * (b))
#endif

/* Layers reuse the arena's bytes under other types, so no access may move from one layer to another. */
#ifdef TVM_TINY_PROFILE
void tvm_tiny_profile_mark(int32_t layers_done);
#define TVMGEN_LAYERS_DONE(count) tvm_tiny_profile_mark(count)
#else
#define TVMGEN_LAYERS_DONE(count) __asm__ volatile("" ::: "memory")
#endif"""


@dataclass(frozen=True)
class OperatorSource:
    text: str
    code_bytes: int  # estimated, C library included
    routines: tuple[tuple[RoutineReport, ...], ...]  # of each call


def operator_source(program: Program, module: ir.IRModule, sequence: CallSequence, arena: Arena) -> OperatorSource:
    support, pointers = Support(), _Pointers(program, sequence, arena)
    microkernels: dict[str, str] = {}
    imported: dict[str, None] = {}  # users' C, in order
    functions: dict[CFunction, str] = {}
    library_calls: set[str] = set()
    reports: dict[str | CFunction, RoutineReport] = {}
    routines = []
    layers, body, size = [], ["  TVMGEN_LAYERS_DONE(0);"], _entry_bytes(program) + _CALL_BYTES * len(sequence.calls)
    for step, call in enumerate(sequence.calls):
        if program.decoder and step == c_decoder.prefill_calls(sequence):
            body += ["", "  if (!out_logits) return 0; /* a prefill ends here */"]
        function = module[call.function]
        called = microkernels_of(function)
        for kernel in called:
            if kernel.symbol not in microkernels:
                microkernels[kernel.symbol], twin = print_microkernel(kernel, program.core, support)
                library_calls |= twin.library_calls
                code_bytes = microkernel_bytes(kernel, program.core)
                reports[kernel.symbol] = RoutineReport(name=kernel.symbol, estimated_code_bytes=code_bytes)
        imported |= dict.fromkeys(imported_c(function))
        try:
            printed = print_function(
                function, support, aliased=bool(call.layer.in_place) or call.layer.lead is not None
            )
        except InputError as error:
            raise InputError(f"Node {call.layer.name!r} ({call.layer.kernel}) is unsupported: {error}") from None
        assert printed.scratch_bytes <= (call.scratch.size if call.scratch else 0)
        if printed not in functions:
            functions[printed] = f"layer_{step}"
            library_calls |= printed.library_calls
            name = "layer_" + hashlib.sha256(printed.named("", "").encode()).hexdigest()[:8]
            reports[printed] = RoutineReport(name=name, estimated_code_bytes=function_bytes(function, program.core))
            layers.append(f"{comment(call.layer.kernel)}\n{printed.named(functions[printed], 'TVMGEN_KERNEL')}")
        routines.append((reports[printed], *(reports[kernel.symbol] for kernel in called)))
        body += ["", *_call_lines(call, functions[printed], printed, pointers), f"  TVMGEN_LAYERS_DONE({step + 1});"]
    for output, source in sequence.copies:
        body.append(f"  memcpy({pointers.address(output)}, {pointers.address(source)}, {source.nbytes});")
        library_calls.add("memcpy")

    unused = list(main_parameters(program))
    main = [f"{main_signature(program)} {{", "  " + ", ".join(f"(void){name}" for name in unused) + ";", *body]
    parts = [
        banner(program, "kernels and layers"),
        _PRELUDE,
        *support.definitions(),
        *imported,
        *microkernels.values(),
        *layers,
    ]
    text = "\n\n".join([*parts, f"{main_signature(program)};", "\n".join([*main, "  return 0;", "}\n"])])
    size += sum(map(len, imported)) // _SOURCE_CHARACTERS_A_BYTE
    size += sum(report.estimated_code_bytes for report in reports.values())
    uses_floats = any(v.dtype.startswith("float") for call in sequence.calls for v in call.inputs + call.outputs)
    size += maths_bytes(support.maths, program.core) + library_bytes(library_calls, program.core, uses_floats)
    return OperatorSource(text, size, tuple(routines))


def _entry_bytes(program: Program) -> int:
    mapped = len(program.inputs + program.outputs) if program.io_in_workspace else 0
    entry = c_decoder.CODE_BYTES if program.decoder else _ENTRY_BYTES
    return entry + _POINTER_BYTES * (len(program.external_pools) + mapped)


class _Pointers:
    def __init__(self, program: Program, sequence: CallSequence, arena: Arena) -> None:
        self.program, self.arena = program, arena
        self.constants, _ = constant_offsets(sequence.constants)
        self.caches = c_decoder.cache_offsets(sequence) if program.decoder else {}
        self.inputs = ["token", "position"] if program.decoder else [tensor.member for tensor in program.inputs]

    def address(self, value: Value) -> str:
        if value.buffer is not None:
            return f"({self.in_arena(value.buffer)})"
        if value in self.caches:
            return f"((uint8_t*)cache + {self.caches[value]})"
        if value.input_index is not None:
            return f"in_{self.inputs[value.input_index]}"
        if value.output_index is not None:
            return f"out_{self.program.outputs[value.output_index].member}"
        return f"(constants + {self.constants[value]})"

    def in_arena(self, buffer: Buffer) -> str:
        return f"{workspace_parameter(self.arena.pool_of[buffer])} + {self.arena.offsets[buffer]}"


def _call_lines(call: Call, name: str, function: CFunction, pointers: _Pointers) -> list[str]:
    def describe(values: list[Value]) -> str:
        return ", ".join(f"{value.dtype}{list(value.shape)}" for value in values if value.constant is None)

    arguments = [f"(const {stored_type(value.dtype)}*){pointers.address(value)}" for value in call.inputs]
    arguments += [f"({stored_type(value.dtype)}*){pointers.address(value)}" for value in call.outputs]
    if function.scratch_bytes and call.scratch:
        arguments.append(pointers.in_arena(call.scratch))
    text = f"{name}({', '.join(arguments)})"
    remark = comment(f"{call.layer.name}: {call.layer.kernel}, {describe(call.inputs)} -> {describe(call.outputs)}")
    statement = f"{{ int32_t status = {text}; if (status != 0) return status; }}" if function.can_fail else f"{text};"
    return [f"  {remark}", f"  {statement}"]
