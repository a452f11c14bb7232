"""TIR in a form that `Schedule.tensorize` can match.

Tensorize must prove each index of a loop equal to the intrinsic's, and can prove nothing of an index that holds a
load. So a description never looks a value up. It reads every element that the index could name, and keeps the right
one with `Select`: that is slow, but it is only ever matched, and it still says exactly what the kernel computes.
"""

import functools

import tvm_ffi
from tvm import ir, sym, tirx

from .tir_traversal import collect, dtype_of, sequence, shape_of

_UNMATCHABLE = (tirx.While, tirx.IfThenElse, tirx.Bind, tirx.DeclBuffer)  # tensorize cannot compare these
_MOST_CHOICES = 4  # a codebook's; more are read in a loop


def can_describe(function: tirx.PrimFunc) -> bool:
    """Not if it branches, or stores at a place that depends on the data."""
    stores = collect(function.body, tirx.BufferStore)
    return not collect(function.body, _UNMATCHABLE) and not any(_has_load(list(store.indices)) for store in stores)


def described(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """The same computation, with no load inside an index.

    Tensorize simplifies the description but not the loop, so the two match only if nothing is left to simplify.
    """
    function = function.with_body(tvm_ffi.structural_map(function.body, (tirx.BufferStore, _without_look_ups)))
    while True:
        simpler = tirx.transform.StmtSimplify()(ir.IRModule({"main": function}))["main"]
        if tvm_ffi.structural_equal(simpler, function):
            return simpler
        function = simpler


def _has_load(node: object) -> bool:
    return bool(collect(node, ir.TensorLoad))


def _without_look_ups(store: tirx.BufferStore) -> tirx.Stmt:
    scans: list[tirx.Stmt] = []

    def replace(load: ir.TensorLoad) -> ir.Expr:
        if not _has_load(list(load.indices)):
            return load
        if (choice := _choice(load)) is not None:
            return choice
        found = tirx.decl_buffer((1,), dtype_of(load), "found", scope="local")
        scans.extend([tirx.AllocBuffer(found), tirx.BufferStore(found, tirx.const(0, dtype_of(load)), [0])])
        scans.append(_scan(load, found))
        return found[0]

    value = tvm_ffi.structural_map(store.value, (ir.TensorLoad, replace))
    return sequence([*scans, tirx.BufferStore(store.buffer, value, list(store.indices))])


def _choice(load: ir.TensorLoad) -> ir.Expr | None:
    """For an index to which the data add only a few values, as a 2-bit code does to the place of its centroids."""
    *leading, last = load.indices
    start = sum((term for term in _terms(last) if not _has_load(term)), tirx.const(0, dtype_of(last)))
    code = sum((term for term in _terms(last) if _has_load(term)), tirx.const(0, dtype_of(last)))
    bound = sym.Analyzer().const_int_bound(code)
    if _has_load(leading) or bound.min_value < 0 or bound.max_value >= _MOST_CHOICES:
        return None
    first, *others = (load.source[(*leading, start + value)] for value in range(bound.max_value + 1))
    return functools.reduce(lambda rest, each: tirx.Select(code == each[0], each[1], rest), enumerate(others, 1), first)


def _terms(index: ir.Expr) -> list[ir.Expr]:
    return [*_terms(index.a), *_terms(index.b)] if isinstance(index, tirx.Add) else [index]


def _scan(load: ir.TensorLoad, found: ir.Var) -> tirx.Stmt:
    """For any other index, such as the sum of a sparse row's distances."""
    places = [ir.Var("place", dtype_of(index)) for index in load.indices]
    is_named = tirx.all(*(tirx.EQ(place, index) for place, index in zip(places, load.indices, strict=True)))
    body = tirx.BufferStore(found, tirx.Select(is_named, load.source[tuple(places)], found[0]), [0])
    for place, extent in reversed(list(zip(places, shape_of(load.source), strict=True))):
        body = tirx.For(place, 0, extent, tirx.ForKind.SERIAL, body)
    return body
