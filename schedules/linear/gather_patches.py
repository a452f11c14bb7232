"""Copies a convolution's patches into rows, with the input's zero point for padding."""

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.movement.copies import fill
from tvm_tiny.schedules.movement.copy_assembly import COPYING_ISAS, copy_cost

from . import patch_assembly
from .patches import Patches, Sweep

# Instructions around the copies: for each call, each stretch of whole patches, and each patch that holds padding.
_CALL_COST, _STRETCH_COST, _BORDER_COST = 30, 30, 75


def gather_patches(patches: Patches, zero_point: int, isa: Isa) -> Microkernel:
    """(x, rows, first, count): so many consecutive patches."""
    vertical, horizontal, channels, depth = patches.vertical, patches.horizontal, patches.channels, patches.depth
    line_bytes, inside = patches.line_bytes, horizontal.inside
    whole, clipped, blank = _whole(patches, isa), _clipped(patches, isa), fill(depth, isa)

    @T.prim_func
    def gather(
        x: T.Buffer((patches.input_bytes,), "int8"),
        rows: T.Buffer((patches.count * depth,), "int8"),
        first: T.int32,
        count: T.int32,
    ) -> None:
        line: T.int32 = _quotient(first, horizontal.positions)  # of the output, counted through all images
        column: T.int32 = first - line * horizontal.positions
        done: T.int32 = 0
        while done < count:
            image: T.int32 = _quotient(line, vertical.positions) if patches.images > 1 else 0
            top: T.int32 = (line - image * vertical.positions) * vertical.stride - vertical.before
            left: T.int32 = column * horizontal.stride - horizontal.before
            origin: T.int32 = (image * vertical.size + top) * line_bytes + left * channels
            stretch: T.int32 = 1
            if _is_whole(patches, top, left):
                stretch = T.min(count - done, inside.stop - column)
                whole(x[origin], rows[done * depth], stretch)
            else:
                blank(rows[done * depth], zero_point)
                first_line: T.int32 = _first_tap(vertical, top)
                first_tap: T.int32 = _first_tap(horizontal, left)
                lines: T.int32 = _end_tap(vertical, top) - first_line
                taps: T.int32 = _end_tap(horizontal, left) - first_tap
                if lines > 0 and taps > 0:
                    origin += first_line * vertical.dilation * line_bytes + first_tap * horizontal.dilation * channels
                    skipped: T.int32 = (first_line * horizontal.taps + first_tap) * channels
                    clipped(x[origin], rows[done * depth + skipped], lines, taps)
            done += stretch
            column += stretch
            if column == horizontal.positions:
                column = 0
                line += 1

    return Microkernel("gather_patches", gather)


def gather_cost(patches: Patches, calls: int, core: Core) -> Estimate:
    """Estimated instructions for all the patches."""
    isa = core.assembly_isa
    horizontal, lines, channels = patches.horizontal, patches.vertical.taps, patches.channels

    def copy(size: int) -> int:
        return copy_cost(size, isa) if isa in COPYING_ISAS else 4 * size

    by_tap = horizontal.taps * (copy(channels) + 3)
    line = copy(horizontal.taps * channels) + 1 if horizontal.dilation == 1 else by_tap
    clipped_line = 1.5 * line if patch_assembly.clips_by_predication(patches, isa) else by_tap
    stretches = min(calls + patches.images * len(patches.vertical.inside), patches.whole_count)
    border = _BORDER_COST + copy(patches.depth) / 2 + 0.75 * lines * (clipped_line + 7)
    whole = _STRETCH_COST * stretches + patches.whole_count * (lines * line + 3)
    return _CALL_COST * calls + whole + (patches.count - patches.whole_count) * border


def _quotient(value: ir.Expr, divisor: int) -> ir.Expr:
    """Of a value that is not negative. Unsigned division by a constant is the cheaper."""
    return tirx.Cast("int32", tirx.truncdiv(tirx.Cast("uint32", value), tirx.const(divisor, "uint32")))


def _is_whole(patches: Patches, top: ir.Expr, left: ir.Expr) -> ir.Expr | bool:
    """A constant where all patches are alike, which leaves out the code for the other kind."""
    if patches.whole_count in (0, patches.count):
        return patches.whole_count > 0
    lowest, rightmost = (sweep.size - sweep.span for sweep in (patches.vertical, patches.horizontal))
    return tirx.all(top >= 0, top <= lowest, left >= 0, left <= rightmost)


def _first_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr:
    """The first tap that is not before the input, for a kernel that starts at this index of it."""
    return _quotient(tirx.max(-start, 0) + sweep.dilation - 1, sweep.dilation)


def _end_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr:
    """The first tap that is beyond the input or the kernel."""
    return tirx.min(_quotient(tirx.max(sweep.size - start, 0) + sweep.dilation - 1, sweep.dilation), sweep.taps)


def _whole(patches: Patches, isa: Isa) -> Microkernel:
    vertical, horizontal, channels, depth = patches.vertical, patches.horizontal, patches.channels, patches.depth
    runs = 1 if horizontal.dilation == 1 else horizontal.taps
    run_bytes = horizontal.taps * channels // runs
    line_step, run_step = vertical.dilation * patches.line_bytes, horizontal.dilation * channels

    @T.prim_func
    def copy(
        x: T.Buffer((patches.input_bytes,), "int8"), rows: T.Buffer((patches.count * depth,), "int8"), count: T.int32
    ) -> None:
        for patch, line, run, k in T.grid(count, vertical.taps, runs, run_bytes):
            rows[patch * depth + (line * runs + run) * run_bytes + k] = x[
                patch * horizontal.stride * channels + line * line_step + run * run_step + k
            ]

    assembly = patch_assembly.whole_patches(patches, isa) if isa in COPYING_ISAS else None
    return Microkernel("copy_whole_patches", copy, assembly)


def _clipped(patches: Patches, isa: Isa) -> Microkernel:
    horizontal, channels = patches.horizontal, patches.channels
    line_step, tap_step = patches.vertical.dilation * patches.line_bytes, horizontal.dilation * channels

    @T.prim_func
    def copy(
        x: T.Buffer((patches.input_bytes,), "int8"),
        patch: T.Buffer((patches.depth,), "int8"),
        lines: T.int32,
        taps: T.int32,
    ) -> None:
        for line, tap, k in T.grid(lines, taps, channels):
            patch[(line * horizontal.taps + tap) * channels + k] = x[line * line_step + tap * tap_step + k]

    assembly = patch_assembly.clipped_patch(patches, isa) if isa in COPYING_ISAS else None
    return Microkernel("copy_clipped_patch", copy, assembly)
