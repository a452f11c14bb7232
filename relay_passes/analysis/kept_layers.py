"""The layers that a user asks to keep in float."""

import difflib
import fnmatch
from collections.abc import Iterable, Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, variables_in
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.patterns import Match


def variables_of_layer(graph: Graph, result: ir.Var, match: Match) -> set[ir.Var]:
    inside, pending, boundary = set(), [result], {*match.activations, *match.extras}
    while pending:
        variable = pending.pop()
        if variable not in inside and variable not in boundary and variable in graph.bindings:
            inside.add(variable)
            pending += variables_in(graph.bindings[variable])
    return inside


def is_kept_in_float(graph: Graph, result: ir.Var, match: Match, patterns: Sequence[str]) -> bool:
    """Whether a pattern names any node of the matched layer."""
    if not patterns:
        return False
    inside = variables_of_layer(graph, result, match)
    names = [v.name for v in inside if operator_name(graph.bindings[v]) not in ("quantize", "dequantize")]
    return any(is_named(pattern, names) for pattern in patterns)


def check_layer_names(module: ir.IRModule, patterns: Sequence[str]) -> None:
    names = list(dict.fromkeys(variable.name for variable in Graph(module["main"]).bindings))
    for pattern in patterns:
        if not is_named(pattern, names):
            nearest = ", ".join(map(repr, difflib.get_close_matches(pattern, names, cutoff=0)))
            raise ModelError(f"No layer is named {pattern!r}. Use a name from the report, such as {nearest}.")


def is_named(pattern: str, names: Iterable[str]) -> bool:
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in names)
