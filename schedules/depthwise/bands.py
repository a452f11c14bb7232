"""Cuts a large image into bands of rows, so that the plane need only hold one."""

import dataclasses
import math

from tvm_tiny.schedules.linear.patches import Patches, Sweep

from .plane import copied_pixels


def may_overwrite(patches: Patches, multiplier: int) -> bool:
    """Whether a channel's results land only on its own pixels, in the same image or an earlier one."""
    return multiplier == 1 and patches.count * patches.channels <= patches.input_bytes


def cut_band(patches: Patches, multiplier: int, count: int) -> Patches | None:
    """One of about `count` bands, with no padding above or below: it is filled in when the band meets it.

    The last band overlaps the one before, if need be. None if a band would be all padding, or if a layer that could
    run in place would overwrite rows that a later band gathers again.
    """
    vertical, horizontal = patches.vertical, patches.horizontal
    positions = math.ceil(vertical.positions / count)
    height = (positions - 1) * vertical.stride + vertical.span
    tops = [min(top, vertical.positions - positions) for top in range(0, vertical.positions, positions)]
    first_rows = [top * vertical.stride - vertical.before for top in tops]
    if len(tops) == 1 or first_rows[0] + height <= 0 or first_rows[-1] >= copied_pixels(vertical):
        return None
    if may_overwrite(patches, multiplier) and any(
        (top + positions) * horizontal.positions > next_row * horizontal.size
        for top, next_row in zip(tops, first_rows[1:], strict=False)
    ):
        return None
    return dataclasses.replace(patches, vertical=Sweep(height, vertical.taps, vertical.stride, vertical.dilation))
