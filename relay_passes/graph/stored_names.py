"""The names under which modules store our classes. They are frozen, so a class that moves gets a row here."""

import importlib

_PACKAGE = "tvm_tiny."
# Where it is: where saved modules say that it is.
_STORED = {
    "relay_passes.graph.layer": "relay_passes.layer",
    "schedules.elementwise.add": "schedules.add",
    "schedules.elementwise.edges": "schedules.edges",
    "schedules.elementwise.mask_rows": "schedules.mask_rows",
    "schedules.elementwise.multiply": "schedules.multiply",
    "schedules.elementwise.pairwise": "schedules.pairwise",
    "schedules.elementwise.rotary": "schedules.rotary",
    "schedules.elementwise.scale_channels": "schedules.scale_channels",
    "schedules.elementwise.table": "schedules.table",
    "schedules.embedding.operator": "schedules.embedding",
    "schedules.embedding.packed": "schedules.packed_embedding",
    "schedules.fixed_point.fixed_factor": "schedules.fixed_factor",
    "schedules.fixed_point.quantisation": "schedules.quantisation",
    "schedules.fixed_point.requantisation": "schedules.requantisation",
    "schedules.formats.codebook.codebooks": "schedules.linear.codebooks",
    "schedules.formats.matrix": "schedules.linear.operator",
    "schedules.general.user_kernel": "schedules.user_kernel",
    "schedules.kernel.mask": "schedules.mask",
    "schedules.movement.copies": "schedules.copies",
    "schedules.movement.rearrange": "schedules.rearrange",
    "schedules.norm.operator": "schedules.norm",
    "schedules.norm.statistics": "schedules.norm_statistics",
    "schedules.softmax.operator": "schedules.softmax",
}
_CURRENT = {stored: current for current, stored in _STORED.items()}


def stored_name(kind: type) -> str:
    module = kind.__module__.removeprefix(_PACKAGE)
    return f"{_PACKAGE}{_STORED.get(module, module)}:{kind.__name__}"


def stored_class(name: str) -> type:
    module, _, kind = name.removeprefix(_PACKAGE).partition(":")
    return getattr(importlib.import_module(_PACKAGE + _CURRENT.get(module, module)), kind)
