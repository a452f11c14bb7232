"""Whether a model has a row for every id that a tokenizer can give."""

from tvm import ir

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name, tensor_shape, variables_in

from .tokenizer_file import TokenizerSpec

_LOOK_UPS = ("take", "gather_nd", "gather_elements")


def check_vocabulary(spec: TokenizerSpec, module: ir.IRModule) -> None:
    """The table of tokens is the longest that an integer input indexes. Positions and segments have shorter ones."""
    graph = Graph(module["main"])
    ids = {x for x in module["main"].params if any(is_tensor(x, f"{u}int{n}") for u in ("", "u") for n in (16, 32, 64))}
    if not ids:
        raise InputError("The model has no integer input to take token ids. Compile it without a tokenizer.")
    rows = []
    for variable, value in graph.bindings.items():
        call = graph.producer(variable, *_LOOK_UPS)
        if call and call.args[1] in ids and call.args[0] not in ids:
            axis = 0 if operator_name(call) == "gather_nd" else call.attrs.axis or 0
            rows.append(tensor_shape(call.args[0])[int(axis)])
        elif any(x in ids for x in variables_in(value)):
            ids.add(variable)
    if rows and spec.vocab_size > max(rows):
        raise InputError(
            f"{spec.file_name} has {spec.vocab_size:,} ids, but the model's embedding table has only {max(rows):,} "
            "rows. Give the tokenizer that the model was trained with."
        )
