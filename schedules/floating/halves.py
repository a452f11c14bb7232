"""Float layers that read or write FP16 tensors where they lie, and still compute in float32."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import tvm_ffi
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel.microkernel import Microkernel, called_microkernel
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .activation import FloatActivation
from .attention import FloatAttention
from .dense import FloatDense
from .depthwise import FloatDepthwise
from .embedding import FloatEmbedding
from .work import work

# Their kernels never read their output, so it is rounded once, as a cast after them would round it.
TAKE_HALVES = (FloatActivation, FloatAttention, FloatDense, FloatDepthwise, FloatEmbedding)
_SHARING = 4  # products that a tile makes of each value that it reads, roughly


@dataclass(frozen=True, eq=False)
class Halves(Operator):
    """An operator of `TAKE_HALVES`, with the casts from FP16 before it and to FP16 after it."""

    operator: Operator
    inputs: tuple[int, ...]  # the positions of those that are FP16
    is_output_half: bool
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        reads, writes = _accesses(self.operator)
        conversions = work(core, halves=reads * bool(self.inputs), roundings=writes * self.is_output_half)
        # Only twins can be rewritten for halves.
        for each in self.operator.candidates(dataclasses.replace(core, isa=Isa.PORTABLE)):
            name, build = each.name.replace("float", "FP16", 1), functools.partial(self._build, each)
            yield dataclasses.replace(each, name=name, cost=conversions + each.cost, build=build)

    def _build(self, candidate: Candidate) -> Kernel:
        kernel = candidate.build()
        output = len(kernel.function.params) - 1
        function = _with_halves(kernel.function, frozenset([*self.inputs, *[output] * self.is_output_half]))
        in_place = tuple(index for index in kernel.in_place if (index in self.inputs) == self.is_output_half)
        return Kernel(function, kernel.constants, in_place)


def _accesses(operator: Operator) -> tuple[float, int]:
    """How many values it reads from its inputs, and how many it writes."""
    if isinstance(operator, FloatActivation):
        return operator.size, operator.size
    if isinstance(operator, FloatAttention):
        queries = len(operator.result.starts) * operator.rows
        products = queries * operator.keys * (2 * operator.depth + operator.width)
        return products / min(operator.rows, _SHARING), queries * operator.width
    if isinstance(operator, FloatEmbedding):
        return 0, operator.count * operator.table.depth
    assert isinstance(operator, FloatDense | FloatDepthwise)
    outputs, depth = operator.linear.weights.rows, operator.linear.weights.depth
    if isinstance(operator, FloatDepthwise):
        return operator.patches.count * outputs * depth, operator.patches.count * outputs
    return operator.rows * outputs * depth / min(
        outputs, _SHARING * (1 + (operator.rows == 1))
    ), operator.rows * outputs


def _with_halves(function: tirx.PrimFunc, positions: frozenset[int]) -> tirx.PrimFunc:
    """These buffer parameters become float16, also in the microkernels that they are passed to."""
    halves = {
        buffer: tirx.decl_buffer(shape_of(buffer), "float16", buffer.name)
        for buffer in (function.params[position] for position in sorted(positions))
    }

    def load(node: ir.TensorLoad) -> ir.Expr:
        if node.source not in halves:
            return node
        return tirx.Cast("float32", tirx.BufferLoad(halves[node.source], list(node.indices)))

    def store(node: tirx.BufferStore) -> tirx.Stmt:
        if node.buffer not in halves:
            return node
        return tirx.BufferStore(halves[node.buffer], tirx.Cast("float16", node.value), list(node.indices))

    def call(node: ir.Call) -> ir.Expr:
        name = getattr(node.op, "name", "").rpartition(".")[2]
        if name == "address_of" and isinstance(node.args[0], tirx.Cast):
            return tirx.address_of(node.args[0].value)
        if name != "call_extern" or (microkernel := called_microkernel(node)) is None:
            return node
        arguments = list(node.args)[1:]
        passed = frozenset(
            index
            for index, (parameter, argument) in enumerate(zip(microkernel.definition.params, arguments, strict=True))
            if tirx.is_buffer_var(parameter) and dtype_of(parameter) != dtype_of(argument.args[0])
            if argument.args[0].source in set(halves.values())
        )
        operands = [each.args[0] if isinstance(each.ty, ir.PointerType) else each for each in arguments]
        return _twin(microkernel, passed)(*operands) if passed else node

    body = tvm_ffi.structural_map(function.body, [(ir.TensorLoad, load), (tirx.BufferStore, store), (ir.Call, call)])
    return tirx.PrimFunc([halves.get(each, each) for each in function.params], body, attrs=function.attrs)


@functools.lru_cache
def _twin(microkernel: Microkernel, positions: frozenset[int]) -> Microkernel:
    assert microkernel.assembly is None
    return Microkernel(f"{microkernel.name}_fp16", _with_halves(microkernel.definition, positions))
