"""The multiplications of a depthwise tile, two taps an SMLAD, with as few loads as the spare registers allow.

Cells and taps are both int16. Word k of the widened taps holds taps k and k + 1, so that whether a position starts on
an even or an odd cell, its taps pair up with aligned words of the plane.
"""

from collections.abc import Iterator, Sequence

from tvm_tiny.schedules.kernel.assembly import Assembly

from .products import CELLS, TAPS, Operand, Product, batches


def multiply_tile(
    asm: Assembly, tap_cells: Sequence[int], stride: int, sums: Sequence[str], spare: Sequence[str], bias: str | None
) -> None:
    """Add each position's products to its sum, or to the word at the address `bias`. Positions are `stride` apart."""
    products = [product for position in range(len(sums)) for product in _products(tap_cells, position, stride)]
    orders = (sorted(products, key=lambda p: p.taps), sorted(products, key=lambda p: p.cells))
    asm(*min((list(_instructions(order, sums, spare, bias)) for order in orders), key=len))


def multiply_block(
    asm: Assembly, tap_step: int, stride: int, sums: Sequence[str], spare: Sequence[str], taps: tuple[str, str]
) -> None:
    """The same for three taps whose two words are in registers. They may start on any cell, so loads are single."""
    tap_cells = (0, tap_step, 2 * tap_step)
    products = [product for position in range(len(sums)) for product in _products(tap_cells, position, stride)]
    words = sorted({product.cells for product in products})
    for start in range(0, len(words), len(spare)):
        held = dict(zip(words[start:], spare, strict=False))
        asm(*(f"ldr {register}, [{pointer}, #{4 * word}]" for (pointer, word), register in held.items()))
        for product in (product for product in products if product.cells in held):
            total = sums[product.position]
            asm(f"{product.mnemonic} {total}, {held[product.cells]}, {taps[product.taps[1]]}, {total}")


def _products(tap_cells: Sequence[int], position: int, stride: int) -> Iterator[Product]:
    tap = 0
    while tap < len(tap_cells):
        word, half = divmod(position * stride + tap_cells[tap], 2)
        has_next = tap + 1 < len(tap_cells) and tap_cells[tap + 1] == tap_cells[tap] + 1
        if has_next and not half:
            yield Product(position, "smlad", (CELLS, word), (TAPS, tap))
            tap += 1
        else:
            # A word that also serves a pair, if there is one; otherwise one that serves two single taps.
            ends_run = tap > 0 and (tap_cells[tap - 1] == tap_cells[tap] - 1 or tap + 1 == len(tap_cells))
            tap_half = 0 if has_next else 1 if ends_run else tap % 2
            yield Product(position, f"smla{'bt'[half]}{'bt'[tap_half]}", (CELLS, word), (TAPS, tap - tap_half))
        tap += 1


def _instructions(
    products: list[Product], sums: Sequence[str], spare: Sequence[str], bias: str | None
) -> Iterator[str]:
    # The bias waits in the sum that starts last.
    unstarted = list(dict.fromkeys(product.position for product in products)) if bias else []
    if bias:
        yield f"ldr {sums[unstarted[-1]]}, {bias}"
    for missing, held, batch in batches(products, spare):
        yield from _loads(missing, held)
        for product in batch:
            total = addend = sums[product.position]
            if product.position in unstarted:
                addend = sums[unstarted[-1]]
                unstarted.remove(product.position)
            yield f"{product.mnemonic} {total}, {held[product.cells]}, {held[product.taps]}, {addend}"


def _loads(words: list[Operand], registers: dict[Operand, str]) -> Iterator[str]:
    pending = list(words)
    singles = []
    while pending:
        word = pending.pop(0)
        pointer, offset, register = word[0], 4 * word[1], registers[word]
        if pending[:1] == [(pointer, word[1] + 1)] and offset <= 1020:
            yield f"ldrd {register}, {registers[pending.pop(0)]}, [{pointer}, #{offset}]"
        elif offset <= 4095:
            singles.append(f"ldr {register}, [{pointer}, #{offset}]")
        else:
            yield f"add {register}, {pointer}, #{offset & ~0xFFF}"
            singles.append(f"ldr {register}, [{register}, #{offset & 0xFFF}]")
    yield from singles
