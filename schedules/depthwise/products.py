"""The multiplications of a depthwise tile in core registers, and which operands to hold for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

CELLS, TAPS = "r0", "r1"

Operand = tuple[str, int]  # a pointer, and elements from it


@dataclass(frozen=True)
class Product:
    position: int
    mnemonic: str
    cells: Operand
    taps: Operand


def batches(
    products: list[Product], spare: Sequence[str]
) -> Iterator[tuple[list[Operand], dict[Operand, str], list[Product]]]:
    """(operands to load, each operand's register, products). A batch fills the registers, since loads pipeline."""
    held: dict[Operand, str] = {}
    while products:
        batch, operands = _batch(products, len(spare))
        products = products[len(batch) :]
        held = {operand: register for operand, register in held.items() if operand in operands}
        missing = sorted(operands - held.keys())
        held |= dict(zip(missing, [register for register in spare if register not in held.values()], strict=False))
        yield missing, held, batch


def _batch(products: list[Product], registers: int) -> tuple[list[Product], set[Operand]]:
    """As many of the first products as have their operands in so many registers, and those operands."""
    operands: set[Operand] = set()
    for count, product in enumerate(products):
        more = operands | {product.cells, product.taps}
        if len(more) > registers:
            return products[:count], operands
        operands = more
    return products, operands
