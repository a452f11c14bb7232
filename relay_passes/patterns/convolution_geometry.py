"""What the patterns of ordinary and depthwise convolutions both read from the call."""

from dataclasses import dataclass

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.schedules.linear.patches import Patches, Sweep


@dataclass(frozen=True, eq=False)
class ConvolutionCall:
    data: ir.Expr
    weight: ir.Expr
    weight_axes: list[int]  # those of the outputs, the kernel's positions and the inputs, in that order
    groups: int
    patches: Patches

    @property
    def is_depthwise(self) -> bool:
        return 1 < self.groups == self.patches.channels


def read_convolution(graph: Graph, value: ir.Expr) -> ConvolutionCall | None:
    """Declines data that is empty or not channels last, and weights that are not constant."""
    call = graph.producer(value, "nn.conv1d", "nn.conv2d")
    if call is None or {call.attrs.data_layout, call.attrs.out_layout} not in ({"NWC"}, {"NHWC"}):
        return None
    (data, weight), attrs = call.args, call.attrs
    if 0 in tensor_shape(data) or real_constant(graph, weight) is None:
        return None
    images, *sizes, channels = tensor_shape(data)
    axes = [attrs.kernel_layout.index(axis) for axis in f"O{attrs.data_layout[1:-1]}I"]
    kernel = [tensor_shape(weight)[axis] for axis in axes[1:-1]]
    before, after = list(attrs.padding)[: len(sizes)], list(attrs.padding)[len(sizes) :]
    sweeps = [
        Sweep(*map(int, axis)) for axis in zip(sizes, kernel, attrs.strides, attrs.dilation, before, after, strict=True)
    ]
    patches = Patches(images, sweeps[0] if len(sweeps) == 2 else Sweep(1, 1), sweeps[-1], channels)
    return ConvolutionCall(data, weight, axes, int(attrs.groups), patches)
