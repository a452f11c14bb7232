"""Gives a pattern of the user's choice a kernel of their own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import tvm
from tvm import ir, relax, tirx

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape, variables_in
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.general.user_kernel import UserKernel, calling_c
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of

from .fuse_layers import FoundLayer, fuse


@dataclass(frozen=True)
class CKernel:
    """A C function that takes a const pointer to each input, a pointer to the output, and then `arguments`."""

    source: str  # pasted once into the generated C, so its definitions should be static
    function: str
    arguments: Sequence[int | float] = ()


@graph_pass()
class FusePattern:
    """Makes each match a composite function, whose Relax definition stays the oracle for the user's kernel.

    `inputs` are the parts of the pattern that the kernel takes. `kernel` is called with what each of them matched,
    and then with the result. It returns a PrimFunc over their buffers, a CKernel, or None to decline.
    """

    def __init__(
        self,
        name: str,
        pattern: relax.dpl.DFPattern,
        *,
        inputs: Sequence[relax.dpl.DFPattern],
        kernel: Callable[..., tirx.PrimFunc | CKernel | None],
    ) -> None:
        self.name, self.pattern, self.inputs, self.kernel = name, pattern, inputs, kernel

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        bindings = relax.analysis.get_var2val(module["main"])
        return fuse(module, lambda graph, variable: self._find_layer(graph, variable, bindings))

    def _find_layer(self, graph: Graph, result: ir.Var, bindings: dict[ir.Var, ir.Expr]) -> FoundLayer | None:
        value = graph.bindings[result]
        if not (isinstance(value, ir.Call) and (matched := self.pattern.extract_matched_expr(value, bindings))):
            return None
        # The matcher reports a variable's value in its place.
        variables = {bound: variable for variable, bound in graph.bindings.items() if isinstance(bound, ir.Call)}
        inputs = [variables.get(matched[part], matched[part]) for part in self.inputs]
        self._check_inputs(graph, result, inputs)
        tensors = [*inputs, result]
        function = self.kernel(*tensors)
        if function is None:
            return None
        if isinstance(function, CKernel):
            buffers = [tirx.decl_buffer(tensor_shape(x), dtype_of(x), f"x{i}") for i, x in enumerate(tensors)]
            function = calling_c(function.source, function.function, buffers, function.arguments)
        wanted = [(dtype_of(x), math.prod(tensor_shape(x))) for x in tensors]
        taken = [(dtype_of(x), math.prod(shape_of(x))) for x in function.params if tirx.is_buffer_var(x)]
        if taken != wanted or len(taken) != len(function.params):
            raise ModelError(
                f"The kernel {self.name!r} does not fit node {result.name!r}: it takes the types and sizes {taken}, "
                f"but the inputs and the result are {wanted}. Build it from the tensors that it is given."
            )
        return UserKernel(self.name, function), inputs

    def _check_inputs(self, graph: Graph, result: ir.Var, inputs: Sequence[ir.Expr]) -> None:
        """Otherwise the kernel would silently stand for layers before the pattern."""
        pending, seen = [result], set(inputs)
        while pending:
            if (variable := pending.pop()) not in seen:
                if variable not in graph.bindings:
                    raise ModelError(
                        f"The pattern {self.name!r} at node {result.name!r} depends on a tensor that is not among its "
                        "inputs. List every wildcard of the pattern in `inputs`."
                    )
                seen.add(variable)
                pending += variables_in(graph.bindings[variable])
