"""Removes the channels between int8 layers that are constant, or that nothing reads."""

import functools

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.dead_channels import Constants, Mixing
from tvm_tiny.relay_passes.graph.composite import call_composite, called_operators, inline_composite
from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    FunctionBuilder,
    Graph,
    constant,
    rewrite,
    tensor_shape,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.operator import Operator

from .analysis import dead_channels


@graph_pass(opt_level=1)
class RemoveDeadChannels:
    """Follows each dense layer or convolution through layers that keep channels apart, to those that mix them again.

    A channel goes if each of those gives it no weight, or can take its constant into the bias exactly, padding
    included. It declines channels that reach an output or any other layer, and a removal that would take more flash
    by breaking up sparse blocks or codebook groups.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        while (smaller := _Sweep(module).apply()) is not None:  # one removal can make another possible
            module = smaller
        return module


class _Sweep:
    def __init__(self, module: ir.IRModule) -> None:
        self.module, self.graph = module, Graph(module["main"])
        self.operators = called_operators(module, self.graph)
        # For each tensor that shrinks: which channels stay, and a stand-in value for each of the others.
        self.narrowed: dict[ir.Expr, tuple[np.ndarray, np.ndarray]] = {}

    def apply(self) -> ir.IRModule | None:
        for variable in list(self.operators):
            if isinstance(operator := self.operators[variable], Mixing):
                self._narrow(variable, operator)
        if not self.narrowed:
            return None
        builder = relax.BlockBuilder(self.module.clone())
        main = rewrite(self.graph.function, functools.partial(self._rebuild, builder))
        return relax.transform.DeadCodeElimination()(with_main(builder.get(), main))

    def _narrow(self, source: ir.Var, operator: Mixing) -> None:
        region = self._region(source, dead_channels.constant_outputs(operator))
        if region is None:
            return
        tensors, readers = region
        terms = {user: dead_channels.bias_terms(reader, tensors[read]) for user, (reader, read) in readers.items()}
        kept = ~np.all([is_fixed for is_fixed, _ in terms.values()], axis=0)
        kept[0] |= not kept.any()
        if kept.all():
            return
        new = {v: dead_channels.with_outputs(self.operators[v], kept) for v in tensors if v in self.operators}
        smaller = {user: dead_channels.with_inputs(readers[user][0], kept, terms[user][1]) for user in readers}
        if any(reader.linear.sum_bounds().max() >= 2**31 for reader in smaller.values()):
            return
        new |= smaller
        if sum(map(_weight_bytes, new.values())) <= sum(_weight_bytes(self.operators[v]) for v in new):
            self.operators |= new
            self.narrowed |= {v: (kept, np.nan_to_num(constants).astype(np.int8)) for v, constants in tensors.items()}

    def _region(
        self, source: ir.Var, constants: Constants
    ) -> tuple[dict[ir.Var, Constants], dict[ir.Var, tuple[Mixing, ir.Var]]] | None:
        """The tensors that carry the source's channels, and the layers that mix them, each with what it reads."""
        channels = len(constants)
        tensors, readers, pending = {source: constants}, {}, [source]
        while pending:
            tensor = pending.pop()
            if not self.graph.users(tensor):  # the model's output
                return None
            for user in self.graph.users(tensor):
                operator = self.operators.get(user)
                if isinstance(operator, Mixing) and _channels_read(operator) % channels == 0:
                    if isinstance(operator, Convolution) and operator.patches.channels != channels:
                        return None
                    readers[user] = (operator, tensor)
                    continue
                if self.graph.producer(user, *RESHAPES) and tensor_shape(user)[-1] % channels == 0:
                    tensors[user] = tensors[tensor]
                elif dead_channels.is_channelwise(operator) and tensor_shape(tensor)[-1] == channels:
                    tensors[user] = dead_channels.propagate(operator, tensors[tensor])
                else:
                    return None
                pending.append(user)
        return tensors, readers

    def _shape(self, tensor: ir.Expr) -> tuple[int, ...]:
        *leading, last = tensor_shape(tensor)
        kept = self.narrowed[tensor][0] if tensor in self.narrowed else np.ones(1, bool)
        return (*leading, last // len(kept) * int(kept.sum()))

    def _rebuild(self, builder: relax.BlockBuilder, graph: Graph, variable: ir.Var) -> ir.Expr | None:
        call = graph.bindings[variable]
        if variable not in self.narrowed and not any(used in self.narrowed for used in variables_in(call)):
            return None
        if variable not in self.operators:
            return relax.op.reshape(call.args[0], self._shape(variable))
        return call_composite(
            builder, self._definition(variable, call), self.operators[variable], call.op.name_hint, call.args
        )

    def _definition(self, variable: ir.Var, call: ir.Call) -> relax.Function:
        """The layer's own definition, with the missing channels put back before it and picked out after it."""
        (source,), builder = call.args, FunctionBuilder()
        parameter = whole = ir.Var("x", relax.TensorType(self._shape(source), "int8"))
        if source in self.narrowed:
            kept, stand_ins = (np.resize(x, tensor_shape(source)[-1]) for x in self.narrowed[source])
            spread = relax.op.take(parameter, constant(np.maximum(np.cumsum(kept) - 1, 0)), -1, mode="clip")
            whole = relax.op.where(constant(kept), spread, constant(stand_ins))
        result = inline_composite(builder, self.module[call.op], [whole])
        if variable in self.narrowed:
            picked = np.flatnonzero(np.resize(self.narrowed[variable][0], tensor_shape(variable)[-1]))
            result = relax.op.take(result, constant(picked), -1, mode="clip")
        return builder.finish([parameter], result)


def _channels_read(operator: Mixing) -> int:
    return operator.linear.depth if isinstance(operator, Dense) else operator.patches.channels


def _weight_bytes(operator: Operator) -> int:
    return min(candidate.weight_bytes for candidate in operator.candidates(CORES["host"]))
