"""Rewrites a language model to compute one position, and proves on the way that it can.

Attention is the only layer that may look at other positions. It is cut out: its queries, keys and values become
outputs and its result an input, so that the rest is an ordinary model, which the ordinary passes quantise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    FunctionBuilder,
    Graph,
    Node,
    constant,
    literal,
    operands,
    operator_name,
    substitute,
    tensor_shape,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import (
    ELEMENTWISE,
    layout_step,
    permutation,
    quantisation_arrays,
    real_constant,
    reduced_axes,
    scalar_constant,
    tensor_operands,
)
from tvm_tiny.relay_passes.patterns.attention import AttentionCall, read_attention
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .causal_attention import CausalAttention, causal_window, equal_heads, view_places, without_mask
from .fold_static import dependants, fold_static
from .past import joined_pasts
from .position_axis import PositionAxis
from .position_tables import constant_for_position, row_for_position
from .respell_attention import respell_attention

_REDUCTIONS = ("sum", "mean", "max", "min", "prod", "variance", "std")
_ALONG_ONE_AXIS = ("nn.softmax", "nn.log_softmax", "cumsum", "flip", "repeat", "split", "concat")
_POINTWISE = {*ELEMENTWISE, "isnan", "isinf", "nn.softplus", "nn.selu", "logical_xor", "floor_divide", "mod", "tan"}


@dataclass(frozen=True)
class Step:
    """`main` takes the token, the position and each attention's result [heads, width].

    It returns the logits, and then each attention's queries, keys and values, as [heads or cache heads, columns].
    """

    module: ir.IRModule
    attentions: tuple[CausalAttention, ...]
    vocabulary: int


def one_position(module: ir.IRModule, tables: Mapping[str, np.ndarray], context: int) -> Step:
    """`main` takes ids first and returns logits first. Its other inputs are rows of `tables`, or else a past."""
    graph = Graph(module["main"])
    pasts = [x for x in graph.function.params[1:] if x.name not in tables]
    module = respell_attention(fold_static(module))
    rewriter = _Rewriter(Graph(module["main"]), [x.name for x in pasts], tables, context)
    main = rewriter.finish().with_attr("global_symbol", "main")
    return Step(with_main(module, main), tuple(rewriter.attentions), rewriter.vocabulary)


class _Rewriter:
    def __init__(self, graph: Graph, pasts: list[str], tables: Mapping[str, np.ndarray], context: int) -> None:
        self.joins = joined_pasts(graph, [x for x in graph.function.params if x.name in pasts])
        self.graph = graph = Graph(_logits_only(graph))
        self.context, self.builder = context, FunctionBuilder()
        self.signals = dependants(graph, list(graph.function.params))
        self.axes: dict[ir.Expr, PositionAxis] = {}  # a signal without one holds the newest position alone
        self.windows: dict[ir.Expr, int] = {}  # of the joins that drop old positions, and of what is made from them
        self.attentions: list[CausalAttention] = []
        self.results: list[ir.Var] = []
        self.attention_operands: list[ir.Expr] = []
        self.ids, shape = graph.function.params[0], tensor_shape(graph.function.params[0])
        if (length := math.prod(shape)) > 1:
            self.axes[self.ids] = PositionAxis(shape.index(length) - len(shape), 1, length)
        self.token = ir.Var("token", relax.TensorType([1] * len(shape), dtype_of(self.ids)))
        self.position = ir.Var("position", relax.TensorType([1], "int32"))
        self.builder.bind(self.ids, self.token)
        for parameter in graph.function.params:
            if parameter.name in tables:
                self.builder.bind(parameter, row_for_position(tables[parameter.name], self.position))
        self.vocabulary = 0

    def finish(self) -> relax.Function:
        graph = self.graph
        for variable, attention in self._needed().items():
            value = graph.bindings[variable]
            if attention:
                value = self._cut_attention(variable, attention)
            elif variable in self.signals:
                value = self._convert(variable, value)
            self.builder.bind(variable, value)
        logits, shape = graph.result, tensor_shape(graph.result)
        self.vocabulary = math.prod(self._step_shape(logits)) if logits in self.signals else 0
        entries = [tensor_shape(call.args[0])[0] for x in graph.bindings if (call := self._lookup(x))]
        is_float = dtype_of(logits).startswith("float")
        if not is_float or shape[-1:] != (self.vocabulary,) or not 0 < min(entries, default=0) <= self.vocabulary:
            raise ModelError(
                f"The output {logits.name!r}, {dtype_of(logits)} {list(shape)}, is not a float logit for each token "
                "of an embedding table. Export the model with its language-model head, or compile it without a context."
            )
        logits = relax.op.reshape(relax.op.astype(logits, "float32"), (1, 1, self.vocabulary))
        outputs = ir.Tuple([self.builder.emit(logits, graph.result.name), *self.attention_operands])
        return self.builder.finish([self.token, self.position, *self.results], outputs)

    def _lookup(self, variable: ir.Var) -> Node | None:
        call = self.graph.producer(variable, "take")
        return call if call and call.args[0] not in self.signals and call.args[1] in self.signals else None

    def _needed(self) -> dict[ir.Var, AttentionCall | None]:
        """In order: the variables that lie outside attention, and its results."""
        graph, needed, found = self.graph, {self.graph.result}, {}
        for variable, value in reversed(graph.bindings.items()):
            if variable in needed:
                is_product = variable in self.signals and operator_name(value) == "matmul"
                call = found[variable] = read_attention(graph, variable, quantised=False) if is_product else None
                if call:
                    needed.update(call.stored)
                else:
                    needed.update(operands(value.args[0])[1:] if variable in self.joins else variables_in(value))
        return dict(reversed(found.items()))

    def _step_shape(self, value: ir.Expr) -> tuple[int, ...]:
        return self.axes[value].step_shape(tensor_shape(value)) if value in self.axes else tensor_shape(value)

    def _refuse(self, variable: ir.Var, reason: str = "mixes positions") -> NoReturn:
        kind = operator_name(self.graph.bindings[variable]) or "a function"
        raise ModelError(
            f"Node {variable.name!r} ({kind}) {reason}. Only causal attention may look at other positions, as "
            "softmax(Q K^T + mask) V. Replace the layer, or compile the model without a context."
        )

    def _cut_attention(self, result: ir.Var, call: AttentionCall) -> ir.Expr:
        rows, keys, depth, width = call.sizes
        sizes = ((rows, depth), (keys, depth), (keys, width))
        tensors = [call.stored[view.source] for view in call.views if isinstance(view.source, int)]
        parts = [view_places(view, *size) for view, size in zip(call.views, sizes, strict=True)]
        places, row_axes = zip(*(self._by_position(result, *x) for x in zip(tensors, parts, strict=True)), strict=True)
        query_axis = row_axes[0]
        is_one_sequence = query_axis.length in (1, keys) and all(axis.length == keys for axis in row_axes[1:])
        if not is_one_sequence or (keys == 1 and self.axes):
            self._refuse(result, "is attention whose queries and keys are not the same sequence")
        positions = np.arange(rows) // query_axis.inner % query_axis.length + keys - query_axis.length
        windows = [causal_window(result.name, call, positions), *(self.windows.get(x) for x in tensors[1:])]
        window = min(filter(None, windows), default=None)
        origins = np.concatenate([equal_heads(self.graph, tensors[i], parts[i][:, -1]) for i in (1, 2)], 1)
        firsts: dict[bytes, tuple[int, int]] = {}
        for head, origin in enumerate(origins):
            firsts.setdefault(origin.tobytes(), (len(firsts), head))
        groups = np.array([firsts[x.tobytes()][0] for x in origins], np.int32).repeat(rows // query_axis.length)
        kept = [head for _, head in firsts.values()]
        for tensor, picked in zip(tensors, (places[0], places[1][kept], places[2][kept]), strict=True):
            flat = relax.op.astype(relax.op.reshape(tensor, (math.prod(self._step_shape(tensor)),)), "float32")
            self.attention_operands.append(self.builder.emit(relax.op.take(flat, constant(picked), 0), tensor.name))
        name, nodes = _attention_names(self.graph, result, call)
        self.attentions.append(CausalAttention(name, groups, depth, width, window, without_mask(call.softmax), nodes))
        self.results.append(ir.Var(name, relax.TensorType((len(groups), width), "float32")))
        if query_axis.length > 1:
            self.axes[result] = query_axis
        return relax.op.astype(relax.op.reshape(self.results[-1], self._step_shape(result)), dtype_of(result))

    def _by_position(self, result: ir.Var, tensor: ir.Expr, places: np.ndarray) -> tuple[np.ndarray, PositionAxis]:
        """From [heads, rows, columns] to places [heads, columns] in the step's tensor, and where the positions lie.

        The query heads that share keys may be further rows of one head. They become heads again.
        """
        (_, rows, columns), axis = places.shape, self.axes.get(tensor)
        if axis is None and tensor in self.signals:
            return places.reshape(-1, columns), PositionAxis(-2, 1, 1)
        if axis is not None and rows % axis.length == 0:
            for among_rows in (PositionAxis(-2, inner, axis.length) for inner in (1, rows // axis.length)):
                positions, inside = axis.locate(among_rows.by_position(places), tensor_shape(tensor))
                if np.all(np.arange(axis.length) == positions.T) and np.all(inside == inside[0]):
                    return inside[0].reshape(-1, columns), among_rows
        self._refuse(result, "is attention whose rows are not the positions in order")

    def _convert(self, variable: ir.Var, value: ir.Expr) -> ir.Expr:
        """One position of a variable that depends on the tokens."""
        name, graph = operator_name(value), self.graph
        if variable in self.joins:
            self.axes[variable], window = self.joins[variable].axis, self.joins[variable].window
            self.windows |= {variable: window} if window else {}
            return operands(value.args[0])[1]
        if windows := [self.windows[x] for x in variables_in(value) if x in self.windows]:
            self.windows[variable] = min(windows)
        if isinstance(value, ir.Var):
            self.axes |= {variable: self.axes[value]} if value in self.axes else {}
            return value
        if name == "where" and self._only_wraps_ids(value):
            self.axes |= {variable: self.axes[self.ids]} if self.ids in self.axes else {}
            return self.ids
        used = [x for x in variables_in(value) if x in self.signals]
        axes = {self.axes.get(x) for x in used}
        if len(axes) > 1:
            self._refuse(variable)
        if (axis := axes.pop()) is None:
            return self._transposed(variable, value) if name == "permute_dims" else value
        if layout_step(graph, variable) and self._is_last_position(variable, used[0], axis):
            return relax.op.reshape(used[0], tensor_shape(variable))
        if (moved := self._moved_axis(variable, value, axis)) is None:
            self._refuse(variable)
        self.axes[variable] = moved
        if name in RESHAPES or name == "broadcast_to":
            build = relax.op.reshape if name in RESHAPES else relax.op.broadcast_to
            return build(value.args[0], self._step_shape(variable))
        if name == "permute_dims":
            return self._transposed(variable, value)
        if name in _POINTWISE or name == "concat":
            parts = operands(value.args[0]) if name == "concat" else tensor_operands(value)
            parts = parts[:1] if name in ("quantize", "dequantize") else parts
            return substitute(value, {x: self._static(variable, x, axis) for x in parts if x not in self.signals})
        return value

    def _transposed(self, variable: ir.Var, call: ir.Call) -> ir.Expr:
        """With one position, most transposes move nothing."""
        long_axes = [axis for axis in permutation(call) if self._step_shape(call.args[0])[axis] != 1]
        return relax.op.reshape(call.args[0], self._step_shape(variable)) if long_axes == sorted(long_axes) else call

    def _only_wraps_ids(self, choice: ir.Call) -> bool:
        """Whether it changes negative ids alone, which a decoder refuses."""
        test = self.graph.producer(choice.args[0], "less")
        is_of_ids = test and test.args[0].same_as(self.ids) and choice.args[2].same_as(self.ids)
        return bool(test and is_of_ids and scalar_constant(self.graph, test.args[1]) == 0)

    def _is_last_position(self, variable: ir.Var, source: ir.Var, axis: PositionAxis) -> bool:
        shape, step = tensor_shape(source), layout_step(self.graph, variable)
        if not step or math.prod(tensor_shape(variable)) * axis.length != math.prod(shape):
            return False
        positions, places = axis.locate(step[1](np.arange(math.prod(shape)).reshape(shape)).reshape(-1), shape)
        return bool(np.all(positions == axis.length - 1) and np.array_equal(places, np.arange(places.size)))

    def _static(self, variable: ir.Var, value: ir.Expr, axis: PositionAxis) -> ir.Expr:
        """What a constant operand is at the step's position."""
        shape = tensor_shape(value)
        if len(shape) < -axis.axis or shape[axis.axis] == 1:
            return value
        array = real_constant(self.graph, value)
        assert array is not None
        if axis.length < self.context:
            self._refuse(variable, f"has constants for {axis.length} positions alone")
        return constant_for_position(self.graph, value, array, axis, self.position, self.context)

    def _moved_axis(self, variable: ir.Var, call: ir.Expr, axis: PositionAxis) -> PositionAxis | None:
        """Where the positions lie in the result; None if one of them depends on another."""
        name = operator_name(call)
        if isinstance(call, ir.TupleGetItem):
            return axis
        if name in _POINTWISE or name == "broadcast_to":
            parameters = quantisation_arrays(call) if name in ("quantize", "dequantize") else [np.zeros(())]
            is_by_position = not parameters or any(x.ndim and x.shape[axis.axis] > 1 for x in parameters)
            return None if is_by_position else axis
        if name == "take" and call.args[0] not in self.signals:
            return axis.at(axis.axis + (call.attrs.axis or 0) % call.args[0].ty.ndim + 1 - call.args[0].ty.ndim)
        if name == "matmul":
            return self._product_axis(call, axis)
        first = (operands(call.args[0]) or call.args)[0] if name == "concat" else call.args[0] if name else None
        if first is None or any(x in self.signals for other in call.args[1:] for x in variables_in(other)):
            self._refuse(variable, "is not known to work a position at a time")
        rank = first.ty.ndim
        own = axis.axis + rank
        if name in RESHAPES:
            return axis.reshaped(tensor_shape(first), tensor_shape(variable))
        if name == "permute_dims":
            return axis.at(permutation(call).index(own) - rank)
        if name in _REDUCTIONS:
            reduced = reduced_axes(call)
            dropped = 0 if call.attrs.keepdims else sum(other > own for other in reduced)
            return None if own in reduced else axis.at(axis.axis + dropped)
        if name == "take" and literal(call.args[1]) is not None and call.attrs.axis is not None:
            taken = call.attrs.axis % rank
            return None if taken == own else axis.at(axis.axis - (call.args[1].ty.ndim - 1) * (taken > own))
        if name in _ALONG_ONE_AXIS:
            touched = [own] if call.attrs.axis is None else [int(call.attrs.axis)]
        elif name in ("nn.layer_norm", "nn.rms_norm"):
            touched = [int(index) for index in call.attrs.axes]
        elif name == "strided_slice":
            touched = self._sliced_axes(variable, call, axis)
        elif name == "tile":
            touched = [
                i for i, count in zip(range(-1, -rank - 1, -1), call.attrs.repeats[::-1], strict=False) if count != 1
            ]
        else:
            self._refuse(variable, "is not known to work a position at a time")
        return None if own in [index % rank for index in touched] else axis

    def _sliced_axes(self, variable: ir.Var, call: ir.Call, axis: PositionAxis) -> list[int]:
        """A slice that names the positions' axis and takes all of it takes all of one position, too."""
        axes, *limits = ([int(field.value) for field in part.fields] for part in call.args[1:])
        shape = tensor_shape(call.args[0])
        pairs = zip(axes, zip(*limits, strict=True), strict=True)
        return [index for index, limit in pairs if range(shape[index])[slice(*limit)] != range(shape[index])]

    def _product_axis(self, call: ir.Call, axis: PositionAxis) -> PositionAxis | None:
        """The positions must be neither summed over nor paired with constants or with other positions."""
        shapes = [tensor_shape(x) for x in call.args]
        is_signal = [x in self.signals for x in call.args]
        if min(map(len, shapes)) < 2:
            return axis.at(axis.axis + 1) if is_signal == [True, False] and axis.axis < -1 else None
        if axis.axis >= -2:
            return axis if is_signal == [axis.axis == -2, axis.axis == -1] else None
        constants = [shape for shape, signal in zip(shapes, is_signal, strict=True) if not signal]
        return axis if all(len(shape) < -axis.axis or shape[axis.axis] == 1 for shape in constants) else None


def _logits_only(graph: Graph) -> relax.Function:
    """With the same variables. Attention whose probabilities are also an output would not be recognised."""
    result = graph.bindings[graph.result]
    logits = operands(result)[0] if isinstance(result, ir.Tuple) else result
    output = ir.Var(getattr(logits, "name", "output"), logits.ty)
    kept, needed = [relax.VarBinding(output, logits)], set(variables_in(logits))
    for variable, value in reversed(graph.bindings.items()):
        if variable in needed:
            kept.append(relax.VarBinding(variable, value))
            needed.update(variables_in(value))
    body = relax.BlockBuilder().normalize(relax.SeqExpr([relax.DataflowBlock(kept[::-1])], output))
    return relax.Function(graph.function.params, body, logits.ty)


def _attention_names(graph: Graph, result: ir.Var, call: AttentionCall) -> tuple[str, tuple[str, ...]]:
    """That of the softmax, as for any attention layer, and those of all its nodes."""
    inside, pending = {}, [result]
    while pending:
        variable = pending.pop()
        if variable in graph.bindings and variable not in inside and variable not in set(call.stored):
            inside[variable] = operator_name(graph.bindings[variable])
            pending += variables_in(graph.bindings[variable])
    softmax = next(variable.name for variable, name in inside.items() if name == "nn.softmax")
    return softmax, tuple(x.name for x, name in inside.items() if name not in ("quantize", "dequantize"))
