"""The order that assembly is given for a core. The kernels' own tests run what it makes of them."""

import pytest
from encoder_model import small_encoder
from harness import fused

from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.schedules.cores import CORES, Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import microkernels_of
from tvm_tiny.schedules.machine.blocks import split_blocks
from tvm_tiny.schedules.machine.instruction import parse

M4, M7, M55 = (CORES[f"cortex-{name}"] for name in ("m4", "m7", "m55"))


def looping(isa, *body, streaming=False):
    asm = Assembly(isa)
    with asm.function(vectors=isa is Isa.HELIUM), asm.loop("lr", 100):
        if streaming:
            with asm.streaming():
                asm(*body)
        else:
            asm(*body)
    return asm


def position(lines, start):
    return [index for index, line in enumerate(lines) if line.startswith(start)]


@pytest.mark.parametrize(
    ("text", "reads", "writes"),
    [
        ("smlad r0, r1, r2, r3", "r1 r2 r3", "r0"),
        ("add r0, r1, lsl #2", "r0 r1", "r0"),
        ("adcs r0, r1", "r0 r1 flags", "r0 flags"),
        ("ldm r1!, {r4-r6}", "r1", "r1 r4 r5 r6"),
        ("strd r2, r3, [sp, #8]", "r2 r3 sp", ""),
        ("movt r4, #1", "r4", "r4"),
        ("umlal r0, r1, r2, r3", "r0 r1 r2 r3", "r0 r1"),
        ("sel r0, r1, r2", "r1 r2 ge", "r0"),
        ("vmladava.s8 r0, q1, q2", "r0 q1 q2", "r0"),
        ("vmladav.s8 r0, q1, q2", "q1 q2", "r0"),
        ("vqmovnt.s32 q0, q1", "q0 q1", "q0"),
        ("vmov q4[2], q4[0], r0, r2", "q4 r0 r2", "q4"),
        ("vldrw.u32 q0, [r1, q2, uxtw #2]", "r1 q2", "q0"),
    ],
)
def test_what_an_instruction_touches(text, reads, writes):
    op = parse(text, False, text[0] == "v")
    assert (op.reads, op.writes) == (set(reads.split()), set(writes.split()))


def test_the_m7_hides_loads_beside_products_and_the_m4_keeps_its_order():
    asm = looping(Isa.DSP, *["ldm r1!, {r4, r5}", "smlad r0, r4, r2, r0", "smlad r3, r5, r2, r3"] * 8, "str r0, [r3]")
    assert asm.lines(M4) == [line.text for line in asm.written()]
    assert not position(asm.lines(M7), "ldm") and 16 <= asm.cost(M7).cycles / 100 <= 22  # for 35 instructions


def test_helium_alternates_its_pipes():
    loads = [f"vldrb.8 q{index}, [r1], #16" for index in range(4)]
    asm = looping(Isa.HELIUM, *loads, *(f"vmladava.s8 r0, q{index}, q7" for index in range(4)))
    assert 8 <= asm.cost(M55).cycles / 100 <= 9.5


@pytest.mark.parametrize("streaming", [False, True])
def test_a_load_passes_a_store_only_in_a_stream(streaming):
    lines = looping(
        Isa.DSP, *["ldrsb r4, [r0], #1", "mul r4, r4, r2", "strb r4, [r1], #1"] * 2, streaming=streaming
    ).lines(M7)
    assert (position(lines, "ldrsb")[1] < position(lines, "strb")[0]) == streaming


def test_guarded_and_unknown_instructions_keep_their_places():
    body = ["ldr r4, [r0]", "cmp r4, #0", "it gt", "movgt r2, #1", "ldr r5, [r1]", "dsb", "ldr r3, [r0, #4]"]
    lines = looping(Isa.DSP, *body).lines(M7)
    assert position(lines, "cmp")[0] < lines.index("it gt")
    assert lines[lines.index("it gt") + 1].startswith("movgt") and position(lines, "ldr")[-1] > lines.index("dsb")


def test_a_multiplication_that_sets_the_flags_keeps_its_low_registers():
    lines = looping(Isa.THUMB2, *["ldr r4, [r1], #4", "muls r4, r2", "add r0, r4"] * 4).lines(M7)
    assert [lines[index] for index in position(lines, "muls")] == ["muls r4, r2"] * 4


def test_every_instruction_of_the_kernels_is_known():
    operators = [operator_of(function) for _, function in composites(fused(*small_encoder(length=9, width=32)))]
    for core in (M7, M55):
        fastest = (min(each.candidates(core), key=lambda candidate: candidate.cost) for each in operators)
        bodies = [each.assembly for chosen in fastest for each in microkernels_of(chosen.build().function)]
        blocks = [block for asm in filter(None, bodies) for block in split_blocks(asm.written(), core is M55)]
        assert (
            blocks
            and {op.name for block in blocks for step in block.steps for op in step.ops if not op.is_known} == set()
        )
