"""The loop over a layer's rows, a step at a time, where the number of rows may be known only at run time."""

from collections.abc import Callable

from tvm import ir, tirx

from . import script as T

_SHORT_STEP = 12  # rows: a multiple of every register tile's height


def in_steps(rows: int, step: int, needed: ir.Expr | None, emit: Callable[[ir.Expr | int, int], None]) -> None:
    """For TVMScript: `emit(first, count)` for all rows, or for the first `needed` and perhaps a few more."""
    whole, rest = divmod(rows, step)
    if needed is None:
        with T.serial(whole) as index:
            emit(index * step, step)
        if rest:
            emit(rows - rest, rest)
        return
    short = _SHORT_STEP if 2 * step >= 3 * _SHORT_STEP else step
    # A whole step is taken wherever short ones could pass its end.
    steps = tirx.min(tirx.truncdiv(needed + (short - 1), step), whole)
    with T.serial(steps) as index:
        emit(index * step, step)
    if short < step:
        left = tirx.min(needed, rows - rest) - steps * step
        with T.serial(tirx.truncdiv(left + (short - 1), short)) as index:
            emit(steps * step + index * short, short)
    if rest:
        with T.If(needed > rows - rest), T.Then():
            emit(rows - rest, rest)
