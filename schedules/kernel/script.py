"""TVMScript's `tirx`, with decorators that suit kernels which are parsed again for every layer.

TVM's own look up the source of every frame on the stack, and parse a function's text anew at each use, which takes
most of a compilation. This is the one file that knows the parser's inner workings.
"""

import ast
import inspect
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakKeyDictionary

from tvm.script import tirx as stock
from tvm.script.ir_builder import IRBuilder
from tvm.script.parser.core import doc
from tvm.script.parser.core.diagnostics import Source
from tvm.script.parser.core.parser import Parser, ScriptMacro
from tvm.script.parser.core.utils import inspect_function_capture
from tvm.tirx.script.parser.entry import TIRInline


def __getattr__(name: str) -> Any:
    return getattr(stock, name)


class _ParsedOnce(Source):
    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        self._tree = super().as_ast()
        self._is_spent_by_parsing = self.source.count("def ") > 1  # the parser strips an inner macro's decorator

    def as_ast(self) -> Any:
        return super().as_ast() if self._is_spent_by_parsing else self._tree


_SOURCES: dict[tuple[str, CodeType], Source] = {}


def _source_of(function: Any) -> Source:
    key = (function.__code__.co_filename, function.__code__)
    if key not in _SOURCES:
        _SOURCES[key] = _ParsedOnce(function)
    return _SOURCES[key]


_SPECIAL_IN_TVMSCRIPT = (ast.BoolOp, ast.IfExp, ast.Compare, ast.Not, ast.Slice)
_COMPILED: WeakKeyDictionary[doc.AST, CodeType | None] = WeakKeyDictionary()


def _as_plain_python(node: doc.AST) -> CodeType | None:
    """None for an expression with any syntax to which TVMScript gives a meaning of its own."""
    if node not in _COMPILED:
        tree = doc.from_doc(node)
        is_plain = isinstance(tree, ast.expr) and not any(isinstance(x, _SPECIAL_IN_TVMSCRIPT) for x in ast.walk(tree))
        _COMPILED[node] = (
            compile(ast.fix_missing_locations(ast.Expression(tree)), "<ast>", "eval") if is_plain else None
        )
    return _COMPILED[node]


class _Parser(Parser):
    """TVM's compiles every node of an expression apart, each time that it meets it."""

    def eval_expr(self, node: doc.AST, extra_vars: dict[str, Any] | None = None) -> Any:
        if (code := _as_plain_python(node)) is None:
            return super().eval_expr(node, extra_vars)
        return eval(code, self.var_table.get() | (extra_vars or {}) | {ScriptMacro.parser_object_name: self})


def prim_func(function: Any = None, *, s_tir: bool = False) -> Any:
    """The parser reads `s_tir` from the decorator's text."""
    if function is None:
        return prim_func
    parser = _Parser(_source_of(function), {function.__name__: function.__annotations__})
    with IRBuilder() as builder:
        parser.parse(extra_vars=inspect_function_capture(function))
    return builder.get()


prim_func.dispatch_token = "tirx"  # type: ignore[attr-defined]


class _Macro(TIRInline):
    def _find_parser_def(self) -> Parser:
        frame = inspect.currentframe()
        while frame and ScriptMacro.parser_object_name not in frame.f_globals:
            frame = frame.f_back
        assert frame, "a macro is called from TVMScript"
        return frame.f_globals[ScriptMacro.parser_object_name]


def inline(function: Callable[..., None]) -> Callable[..., None]:
    macro = _Macro(_source_of(function), inspect_function_capture(function), function)
    return lambda *arguments, **options: macro(*arguments, **options)


inline.dispatch_token = "tir.inline"  # type: ignore[attr-defined]
