"""What a fused module holds, which is much quicker to learn than its report."""

from tvm_tiny.relay_passes.graph.composite import called_operators
from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, operator_name


def contents(module):
    """The classes of its layers, and the operators that are left for the general path."""
    graph = Graph(module["main"])
    left = [name for value in graph.bindings.values() if (name := operator_name(value)) and name not in RESHAPES]
    return [type(operator).__name__ for operator in called_operators(module, graph).values()], left
