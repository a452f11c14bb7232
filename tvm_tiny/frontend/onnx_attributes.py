"""A node's attributes as converters get them."""

from typing import Any

import onnx

from .onnx_node import STANDARD_DOMAINS
from .onnx_schemas import schema_of

# These change no result, or the converter takes the same from the inputs' shapes.
_REDUNDANT = {"broadcast", "consumed_inputs", "kernel_shape", "num_outputs", "stash_type"}


def decoded_attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: _decoded(onnx.helper.get_attribute_value(attribute)) for attribute in node.attribute}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(member) for member in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class WatchedAttributes(dict[str, Any]):
    """Notes which of them a converter reads."""

    def __init__(self, attributes: dict[str, Any]) -> None:
        super().__init__(attributes)
        self._read = set(_REDUNDANT)

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        return super().get(name, default)

    def check_all_read(self, node: onnx.NodeProto, opset: int) -> None:
        """All but those that have their default values."""
        formal = schema_of(node, opset).attributes if node.domain in STANDARD_DOMAINS else {}
        for attribute in node.attribute:
            if attribute.name not in self._read:
                default = formal[attribute.name].default_value if attribute.name in formal else onnx.AttributeProto()
                if onnx.helper.get_attribute_value(attribute) != onnx.helper.get_attribute_value(default):
                    raise ValueError(f"TVM's converter would ignore its attribute {attribute.name!r}")
