"""What a lowered function says about the layer that it computes."""

from dataclasses import dataclass

from tvm import tirx

from tvm_tiny.schedules.operator import Kind

from .attributes import decode, encode

_KEY = "tvm_tiny.layer"


@dataclass(frozen=True)
class Layer:
    name: str  # of the source node, or of several
    kernel: str
    general: bool  # TVM's own legalisation rather than a tuned kernel
    cost: float  # estimated instructions
    weight_format: str = ""
    in_place: tuple[int, ...] = ()  # inputs whose first byte may also be the output's
    lead: int | None = None  # the output may overlap the first input if it starts so many bytes before it
    composite: str = ""  # the function that a tuned kernel replaces
    kind: Kind = "other"
    cycles: float | None = None  # modelled; without them, the instructions are those of compiled C


def with_layer(function: tirx.PrimFunc, layer: Layer) -> tirx.PrimFunc:
    return function.with_attr(_KEY, encode(layer))


def is_layer(function: tirx.PrimFunc) -> bool:
    return _KEY in function.attrs


def layer_of(function: tirx.PrimFunc) -> Layer:
    return decode(function.attrs[_KEY])
