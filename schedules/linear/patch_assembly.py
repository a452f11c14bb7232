"""The copies that gather patches, for DSP and Helium."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.movement.copy_assembly import Copier

from .patches import Patches


def whole_patches(patches: Patches, isa: Isa) -> Assembly:
    """(x, patch, count): consecutive patches of one line that hold no padding."""
    vertical, horizontal, channels = patches.vertical, patches.horizontal, patches.channels
    runs = 1 if horizontal.dilation == 1 else horizontal.taps
    run_bytes = horizontal.taps * channels // runs
    copier = Copier(isa, run_bytes)
    line = copier.repeated(copier.run(), runs, horizontal.dilation * channels, run_bytes)
    patch = copier.repeated(line, vertical.taps, vertical.dilation * patches.line_bytes, runs * run_bytes)
    each = copier.counted(patch, "r2", horizontal.stride * channels, patches.depth)
    return copier.function(each)


def clipped_patch(patches: Patches, isa: Isa) -> Assembly:
    """(x, patch, lines, taps): the part of one patch that lies inside the input."""
    vertical, horizontal, channels = patches.vertical, patches.horizontal, patches.channels
    copier = Copier(isa, channels)
    asm, taps, source_line, target_line = copier.asm, "r9", "r10", "r11"
    is_one_run = clips_by_predication(patches, isa)
    with asm.function():
        asm(f"mov {source_line}, r0", f"mov {target_line}, r1")
        if is_one_run:
            asm.move(taps, channels)
            asm(f"mul r3, r3, {taps}")
        else:
            asm(f"mov {taps}, r3")
            copier.prepare()
        with asm.countdown("r2"):
            if is_one_run:
                asm("dlstp.8 lr, r3")
                vector = asm.place(asm.label())
                asm("vldrb.8 q0, [r0], #16", "vstrb.8 q0, [r1], #16", f"letp lr, {vector}")
            else:
                copier.counted(copier.run(), taps, horizontal.dilation * channels, channels).emit()
            asm.add(source_line, source_line, vertical.dilation * patches.line_bytes)
            asm.add(target_line, target_line, horizontal.taps * channels)
            asm(f"mov r0, {source_line}", f"mov r1, {target_line}")
    return asm


def clips_by_predication(patches: Patches, isa: Isa) -> bool:
    """Whether each line of a clipped patch is copied in one tail-predicated loop, rather than tap by tap."""
    return isa is Isa.HELIUM and patches.horizontal.dilation == 1
