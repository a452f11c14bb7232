"""Prints TIR functions as C functions."""

import math
import re
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.errors import InputError
from tvm_tiny.interface.c_names import NameSupply, comment
from tvm_tiny.interface.c_types import stored_type, value_type
from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel.footprint import aligned, buffer_bytes, is_scratch
from tvm_tiny.schedules.kernel.jumps import JUMPS
from tvm_tiny.schedules.kernel.microkernel import Microkernel, called_microkernel
from tvm_tiny.schedules.kernel.tir_traversal import calls_to, collect, dtype_of, shape_of

from .c_expressions import LIBM, ExpressionPrinter, Storage
from .c_support import Support
from .loop_lowering import lower_to_loops

_TAKEN = ["status", "workspace", *LIBM.values(), *(f"{name}f" for name in LIBM.values())]


@dataclass(frozen=True)
class CFunction:
    """A function without its name, so that layers which print alike can share one."""

    parameters: tuple[str, ...]
    body: tuple[str, ...]
    can_fail: bool  # it returns a Status
    scratch_bytes: int  # at its last parameter, `workspace`, unless zero
    library_calls: frozenset[str]

    def named(self, name: str, qualifiers: str = "static") -> str:
        result = "int32_t" if self.can_fail else "void"
        return "\n".join([f"{qualifiers} {result} {name}({', '.join(self.parameters)}) {{", *self.body, "}"])


def print_function(function: tirx.PrimFunc, support: Support, *, aliased: bool = True) -> CFunction:
    """`aliased` says that an output may share memory with an input, which rules out `restrict`."""
    return _FunctionPrinter(lower_to_loops(function), support).print(aliased)


def print_microkernel(kernel: Microkernel, core: Core, support: Support) -> tuple[str, CFunction]:
    """The text, which is the assembly where the compiler can use it and otherwise the twin; and the twin."""
    twin = print_function(kernel.definition, support)
    assert not twin.scratch_bytes and not twin.can_fail, f"{kernel.symbol} must leave that to its layer"
    portable = twin.named(kernel.symbol, "TVMGEN_KERNEL")
    if kernel.assembly is None:
        return portable, twin
    parameters = ", ".join(f"{parameter} TVMGEN_UNUSED" for parameter in twin.parameters)
    needs_floats = any(".f32" in line.text for line in kernel.assembly.written())
    lines = [
        f"#ifdef TVMGEN_{kernel.assembly.isa.name}{'_FLOAT' * needs_floats}",
        f"TVMGEN_NAKED void {kernel.symbol}({parameters}) {{",
        "  __asm__(",
        *(['    ".syntax unified\\n"'] if kernel.assembly.isa is Isa.THUMB1 else []),
    ]
    for line in kernel.assembly.lines(core):
        instruction, _, remark = (part.strip() for part in _encoded(line).partition("@"))
        indent = "" if instruction.endswith(":") else "  "
        parts = [f'"{indent}{instruction}\\n"' if instruction else "", comment(remark) if remark else ""]
        lines.append("    " + " ".join(filter(None, parts)))
    return "\n".join([*lines, "  );", "}", "#else", portable, "#endif"]), twin


def _encoded(line: str) -> str:
    """GNU as 2.40 silently takes the wrong registers for Helium's conversions from FP16, so they go as numbers."""
    if not (found := re.fullmatch(r"vcvt([bt])\.f32\.f16 q(\d), q(\d)", line)):
        return line
    return f".inst.w {0xFE3F0E01 | int(found[2]) << 13 | (found[1] == 't') << 12 | int(found[3]) << 1:#x} @ {line}"


def _owners(function: tirx.PrimFunc) -> dict[ir.Var, ir.Var]:
    """For each view, the parameter or allocation whose memory it is."""
    owners: dict[ir.Var, ir.Var] = {}
    for declaration in collect(function.body, tirx.DeclBuffer):
        viewed = declaration.data.args[0]
        owners[declaration.buffer] = owners.get(viewed, viewed)
    return owners


def _passed(call: ir.Call) -> list[ir.Var]:
    return [variable for variable in collect(call, ir.Var) if tirx.is_buffer_var(variable)]


def _written(function: tirx.PrimFunc) -> set[ir.Var]:
    buffers = [store.buffer for store in collect(function.body, tirx.BufferStore)]
    buffers += [parameter for parameter in function.params if parameter.name == "scratch"]
    owners, inputs = _owners(function), set(list(function.params)[:-1])
    for call in calls_to(function.body, "tirx.call_extern"):
        if kernel := called_microkernel(call):
            written = _written(kernel.definition)
            pairs = zip(kernel.definition.params, call.args[1:], strict=True)
            buffers += [argument.args[0].source for parameter, argument in pairs if parameter in written]
        else:  # a user's C, which may write whatever is not an input
            buffers += [buffer for buffer in _passed(call) if owners.get(buffer, buffer) not in inputs]
    return {owners.get(buffer, buffer) for buffer in buffers}


class _FunctionPrinter:
    def __init__(self, function: tirx.PrimFunc, support: Support) -> None:
        self.function = function
        self.expression = ExpressionPrinter(support)
        self.names = NameSupply(_TAKEN)
        self.owners = _owners(function)
        self.written = _written(function)
        self.read = {self.owners.get(load.source, load.source) for load in collect(function.body, ir.TensorLoad)}
        self.used = set(collect(function.body, ir.Var)) if any(map(ir.is_prim_var, function.params)) else set()
        self.lines: list[str] = []
        self.depth = 1
        self.scratch_bytes = 0

    def print(self, aliased: bool) -> CFunction:
        stored = {self.owners.get(s.buffer, s.buffer) for s in collect(self.function.body, tirx.BufferStore)}
        parameters = []
        for parameter in self.function.params:
            name, dtype = self.names.fresh(parameter.name), dtype_of(parameter)
            if tirx.is_buffer_var(parameter):
                self.expression.buffers[parameter] = Storage(name, dtype)
                constness = "" if parameter in self.written else "const "
                restriction = "" if aliased or constness else " restrict"
                parameters.append(f"{constness}{stored_type(dtype)}*{restriction} {name}")
                is_used = parameter in self.read or parameter in stored
            else:
                self.expression.variables[parameter] = name
                parameters.append(f"{value_type(dtype)} {name}")
                is_used = parameter in self.used
            if not is_used:
                self._line(f"(void){name};")
        self._statement(self.function.body)
        if self.scratch_bytes:
            parameters.append("uint8_t* workspace")
        can_fail = self.expression.checks_indices
        body = ["  int32_t status = 0;", *self.lines, "  return status;"] if can_fail else self.lines
        calls = frozenset(self.expression.library_calls)
        return CFunction(tuple(parameters), tuple(body), can_fail, self.scratch_bytes, calls)

    def _line(self, text: str) -> None:
        self.lines.append("  " * self.depth + text)

    def _block(self, head: str, body: tirx.Stmt) -> None:
        self._line(f"{head} {{")
        self.depth += 1
        self._statement(body)
        self.depth -= 1
        self._line("}")

    def _statement(self, node: tirx.Stmt) -> None:
        show = self.expression.bare
        if isinstance(node, tirx.SeqStmt):
            for statement in node.seq:
                self._statement(statement)
        elif isinstance(node, tirx.BufferStore):
            self._line(
                f"{self.expression.element(node.buffer, node.indices[0])} = {self.expression.stored(node.value)};"
            )
        elif isinstance(node, tirx.For):
            self._loop(node)
        elif isinstance(node, tirx.While):
            self._block(f"while ({show(node.condition)})", node.body)
        elif isinstance(node, tirx.IfThenElse):
            self._block(f"if ({show(node.condition)})", node.then_case)
            if node.else_case is not None:
                self.lines.pop()
                self._block("} else", node.else_case)
        elif isinstance(node, tirx.Bind):
            value, name = show(node.value), self.names.fresh(node.var.name)
            self.expression.variables[node.var] = name
            self._line(f"const {value_type(dtype_of(node.var))} {name} TVMGEN_UNUSED = {value};")
        elif isinstance(node, tirx.AllocBuffer):
            self._allocate(node.buffer)
        elif isinstance(node, tirx.DeclBuffer):
            if (owner := self.owners[node.buffer]) in self.expression.buffers:
                self.expression.buffers[node.buffer] = self.expression.buffers[owner]
        elif isinstance(node, tirx.AttrStmt):
            self._statement(node.body)
        elif isinstance(node, tirx.Break | tirx.Continue):
            self._line(f"{type(node).__name__.lower()};")
        elif isinstance(node, tirx.Evaluate):
            if isinstance(node.value, ir.Call) and node.value.op.name != "tirx.buffer_data":
                jump = JUMPS.get(node.value.op.name)
                self._line(f"{jump or show(node.value)};")
        else:
            raise InputError(f"its TIR holds a {type(node).__name__}, which cannot be printed as C")

    def _loop(self, loop: tirx.For) -> None:
        show, analyzer = self.expression.bare, self.expression.analyzer
        start, end = show(loop.min), self.expression(analyzer.simplify(loop.min + loop.extent))
        name = self.expression.variables[loop.loop_var] = self.names.fresh(loop.loop_var.name)
        analyzer.bind(loop.loop_var, ir.Range.from_min_extent(loop.min, loop.extent))
        step = f"++{name}" if loop.step is None else f"{name} += {show(loop.step)}"
        self._block(f"for ({value_type(dtype_of(loop.loop_var))} {name} = {start}; {name} < {end}; {step})", loop.body)

    def _allocate(self, buffer: ir.Var) -> None:
        if buffer not in self.read and buffer not in self.written:
            return
        name, dtype, count = self.names.fresh(buffer.name), dtype_of(buffer), math.prod(shape_of(buffer))
        c_type = stored_type(dtype)
        self.expression.buffers[buffer] = Storage(name, dtype, is_variable=count <= 1)
        if is_scratch(buffer):
            self._line(f"{c_type}* const {name} = ({c_type}*)(workspace + {self.scratch_bytes}); /* [{count}] */")
            self.scratch_bytes += aligned(buffer_bytes(buffer))
        else:
            self._line(f"{c_type} {name} = 0;" if count <= 1 else f"{c_type} {name}[{count}];")
        if buffer not in self.read:
            self._line(f"(void){name};")
