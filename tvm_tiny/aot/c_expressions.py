"""Prints lowered TIR expressions as C.

TVM's own C generator rounds float constants, has no `const` and needs TVM's runtime headers.
"""

from dataclasses import dataclass

from tvm import ir, sym, tirx

from tvm_tiny.errors import InputError
from tvm_tiny.interface.c_types import literal, stored_type, value_type
from tvm_tiny.schedules.kernel.checked_index import CHECKED_INDEX
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .c_maths import MATHS
from .c_support import Support
from .library_sizes import LONG_CONVERSION

_ARITHMETIC = {
    tirx.Add: "+", tirx.Sub: "-", tirx.Mul: "*", tirx.Div: "/", tirx.Mod: "%", tirx.LShift: "<<", tirx.RShift: ">>",
    tirx.BitwiseAnd: "&", tirx.BitwiseOr: "|", tirx.BitwiseXor: "^",
}  # fmt: skip
_LOGIC = {
    tirx.EQ: "==", tirx.NE: "!=", tirx.LT: "<", tirx.LE: "<=", tirx.GT: ">", tirx.GE: ">=",
    tirx.And: "&&", tirx.Or: "||",
}  # fmt: skip
_LIBM_NAMES = """acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh erf exp exp2 fabs floor fmod hypot ldexp
    log log10 log1p log2 nearbyint nextafter pow sin sinh sqrt tan tanh trunc"""
LIBM = {name: name for name in _LIBM_NAMES.split()} | {"round": "nearbyint"}  # TIR rounds ties to even


@dataclass(frozen=True)
class Storage:
    """What a TIR buffer is in C."""

    name: str
    dtype: str
    is_variable: bool = False  # one element, declared as a scalar


class ExpressionPrinter:
    def __init__(self, support: Support) -> None:
        self.support = support
        self.variables: dict[ir.Var, str] = {}
        self.buffers: dict[ir.Var, Storage] = {}
        self.analyzer = sym.Analyzer()
        self.library_calls: set[str] = set()
        self.checks_indices = False

    def bare(self, node: ir.Expr) -> str:
        """Without the parentheses that an operand would need."""
        kind, dtype = type(node), dtype_of(node)
        if kind in _LOGIC:
            return f"{self(node.a)} {_LOGIC[kind]} {self(node.b)}"
        if kind in _ARITHMETIC:
            return self._arithmetic(_ARITHMETIC[kind], node)
        if kind in (tirx.FloorDiv, tirx.FloorMod):
            return self._floor_division(node)
        if kind in (tirx.Min, tirx.Max):
            return self._support_call(kind.__name__.lower(), dtype, self.bare(node.a), self.bare(node.b))
        if kind in (tirx.IntImm, tirx.FloatImm):
            return literal(node.value, dtype)
        if kind is tirx.Cast:
            kinds = sorted([dtype, dtype_of(node.value)])
            if kinds[0].startswith("float") and kinds[1].endswith("int64"):
                self.library_calls.add(LONG_CONVERSION)
            return self._cast(node.value, dtype)
        if kind is tirx.Not or (kind is tirx.BitwiseNot and dtype == "bool"):
            return f"!{self(node.a)}"
        if kind is tirx.BitwiseNot:
            return f"({value_type(dtype)})~{self(node.a)}"
        if kind is tirx.Select:
            return f"{self(node.condition)} ? {self(node.true_value)} : {self(node.false_value)}"
        if kind is ir.TensorLoad:
            element = self.element(node.source, node.indices[0])
            return self._support_call("load", dtype, element) if dtype == "float16" else element
        if kind is ir.Call:
            return self._call(node)
        if kind is ir.Var:
            return self.variables[node]
        raise InputError(f"its TIR holds a {kind.__name__}, which cannot be printed as C")

    def __call__(self, node: ir.Expr) -> str:
        text = self.bare(node)
        is_atom = isinstance(node, ir.Var | ir.TensorLoad | tirx.Min | tirx.Max | tirx.IntImm | tirx.FloatImm)
        return text if is_atom and not text.startswith("-") else f"({text})"

    def element(self, buffer: ir.Var, index: ir.Expr) -> str:
        storage = self.buffers[buffer]
        if storage.is_variable:
            return storage.name
        if dtype_of(buffer) == storage.dtype:
            return f"{storage.name}[{self.bare(index)}]"
        return f"(({stored_type(dtype_of(buffer))}*){storage.name})[{self.bare(index)}]"

    def stored(self, value: ir.Expr) -> str:
        text = self.bare(value)
        return self._support_call("store", "float16", text) if dtype_of(value) == "float16" else text

    def argument(self, node: ir.Expr) -> str:
        if isinstance(node, ir.Call) and node.op.name == "tirx.address_of":
            return "&" + self.element(node.args[0].source, node.args[0].indices[0])
        if isinstance(node, ir.Call) and node.op.name == "tirx.tvm_access_ptr":
            return "&" + self.element(node.args[1].args[0], node.args[2])
        return self.bare(node)

    def _support_call(self, operation: str, dtype: str, *arguments: str) -> str:
        return f"{self.support.function(operation, dtype, value_type(dtype))}({', '.join(arguments)})"

    def _arithmetic(self, symbol: str, node: ir.Expr) -> str:
        dtype, a, b = dtype_of(node), self(node.a), self(node.b)
        if symbol == "%" and dtype.startswith("float"):
            return self._library("fmod", dtype, a, b)
        if symbol == "<<" and dtype.startswith("int"):  # C leaves the shift of a negative value undefined
            return f"({value_type(dtype)})(({'uint64_t' if dtype == 'int64' else 'uint32_t'}){a} << {b})"
        if dtype == "bool":
            return f"({a} {symbol} {b}) != 0" if symbol != "*" else f"{a} && {b}"
        if dtype == "float16":  # or the result would depend on which operators were fused
            return self._support_call("load", dtype, self._support_call("store", dtype, f"{a} {symbol} {b}"))
        if dtype.endswith(("int8", "int16")):  # C computes these as int
            return f"({value_type(dtype)})({a} {symbol} {b})"
        return f"{a} {symbol} {b}"

    def _floor_division(self, node: ir.Expr) -> str:
        dtype, is_division = dtype_of(node), isinstance(node, tirx.FloorDiv)
        if dtype.startswith("float"):
            quotient = self._library("floor", dtype, f"{self(node.a)} / {self(node.b)}")
            return quotient if is_division else f"{self(node.a)} - {quotient} * {self(node.b)}"
        if dtype.startswith("uint") or all(self.analyzer.const_int_bound(x).min_value >= 0 for x in (node.a, node.b)):
            return self._arithmetic("/" if is_division else "%", node)
        return self._support_call(
            "floor_div" if is_division else "floor_mod", dtype, self.bare(node.a), self.bare(node.b)
        )

    def _cast(self, value: ir.Expr, dtype: str) -> str:
        if dtype == "bool":
            return f"{self(value)} != 0"
        if dtype == "float16":
            return self._support_call("load", dtype, self._support_call("store", dtype, f"(float){self(value)}"))
        return f"({value_type(dtype)}){self(value)}"

    def _library(self, name: str, dtype: str, *arguments: str) -> str:
        if name in MATHS and dtype != "float64":
            return f"{self.support.maths_function(name)}({arguments[0]})"
        function = name if dtype == "float64" else f"{name}f"
        self.library_calls.add(function)
        return f"{function}({', '.join(arguments)})"

    def _call(self, call: ir.Call) -> str:
        name, dtype = call.op.name.rpartition(".")[2], dtype_of(call)
        if call.op.name == CHECKED_INDEX:
            self.checks_indices = True
            return self._support_call(name, "int64", "&status", *map(self.bare, call.args))
        if name in ("call_extern", "call_pure_extern"):
            return f"{call.args[0].value}({', '.join(map(self.argument, call.args[1:]))})"
        if name == "if_then_else":
            return "{} ? {} : {}".format(*map(self, call.args))
        first, one = call.args[0], literal(1, dtype)
        if name in LIBM:
            return self._library(LIBM[name], dtype, *map(self.bare, call.args))
        if name == "fma" and dtype == "float32":  # as in LLVM, it is fused only where that is the faster
            return "TVMGEN_MULTIPLY_ADD({2}, {0}, {1})".format(*map(self.bare, call.args))
        if name == "likely":
            return self.bare(first)
        if name == "isnan":
            return f"isnan({self.bare(first)}) != 0"
        if name == "rsqrt":
            return f"{one} / {self._library('sqrt', dtype, self.bare(first))}"
        if name == "sigmoid":
            return f"{one} / ({one} + {self._library('exp', dtype, '-' + self(first))})"
        if name == "clz" and dtype_of(first).endswith("int32"):
            return self._support_call("leading_zeros", dtype_of(first), self.bare(first))
        if name == "reinterpret" and {dtype, dtype_of(first)} in ({"float32", "int32"}, {"float32", "uint32"}):
            operation = "from_bits" if dtype == "float32" else "bits_of"
            return f"({value_type(dtype)}){self._support_call(operation, 'float32', self.bare(first))}"
        raise InputError(f"its TIR calls {call.op.name}, which has no C equivalent")
