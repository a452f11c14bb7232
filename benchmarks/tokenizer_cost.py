"""Measures the C tokenizer on an emulated Cortex-M7, over the Snips validation sentences, for docs/tokenizer.md."""

import argparse
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from c_tokenizer import STRICT, write_sources
from elftools.elf.elffile import ELFFile
from tokenizer_agreement import ROOT, tokenizer_files
from tokenizers import Tokenizer

from tvm_tiny.micro.boards import BOARDS
from tvm_tiny.micro.toolchain import compiler_command, find_emulator, run_tool
from tvm_tiny.schedules.cores import CORES

_SECTIONS = """SECTIONS {
  .vectors : { KEEP(*(.vectors)) } > VECTORS
  .text : { *(.text* .rodata*) } > FLASH
  .bss (NOLOAD) : { bss_start = .; *(.bss* COMMON) bss_end = .; } > RAM
  stack_top = ORIGIN(RAM) + LENGTH(RAM);
}"""


@dataclass(frozen=True)
class Cost:
    ids: list[list[int]]
    decoded_bytes: list[int]
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    encode_instructions: float  # the mean for a text
    decode_instructions: float


def measure(
    folder: Path, texts: Sequence[str], target: str = "cortex-m7", compiler: str = "gcc", level: str = "-O2"
) -> Cost:
    """`folder` holds the tokenizer's sources."""
    core = CORES[target]
    board = BOARDS[str(core.board)]
    data = [text.encode() for text in texts]
    (folder / "texts.h").write_text(
        f"static const uint8_t texts[] = {{{','.join(map(str, b''.join(data)))}}};\n"
        f"static const uint32_t starts[] = {{{','.join(map(str, accumulate(map(len, data), initial=0)))}}};\n"
    )
    (folder / "board.ld").write_text(board.linker_regions() + _SECTIONS)
    run_tool([*compiler_command(core, compiler), *STRICT, level, "-c", "default_tokenizer.c", "-o", "t.o"], folder)
    main = str(Path(__file__).with_suffix(".c"))
    linking = ["-nostartfiles", "--specs=nano.specs", "-Tboard.ld", "-Wl,-e,on_reset", "-o", "t.elf"]
    run_tool([*compiler_command(core), "-O1", "-I.", main, "t.o", *linking], folder)
    command = [find_emulator(), *board.emulator_arguments(uart=False, count_instructions=True), "t.elf"]
    done = subprocess.run(command, cwd=folder, input="", capture_output=True, text=True, timeout=300, check=True)
    rows = [[int(x, 16) for x in line.split()] for line in done.stderr.splitlines() if line.startswith("0000")]
    if len(rows) != len(texts) or any(row[0] or row[1] for row in rows):
        raise RuntimeError(f"The tokenizer failed:\n{done.stderr[:2000]}")
    with (folder / "t.o").open("rb") as file:
        sizes = [(section.name, section["sh_size"]) for section in ELFFile(file).iter_sections()]
    return Cost(
        ids=[row[6:] for row in rows],
        decoded_bytes=[row[5] for row in rows],
        flash_bytes=sum(size for name, size in sizes if name.startswith((".text", ".rodata", ".data"))),
        ram_bytes=sum(size for name, size in sizes if name.startswith((".bss", ".data"))),
        stack_bytes=max(row[4] for row in rows),
        encode_instructions=sum(row[2] for row in rows) * board.instructions_per_tick / len(rows),
        decode_instructions=sum(row[3] for row in rows) * board.instructions_per_tick / len(rows),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tokenizers", nargs="*", help="files or Hub models; by default the examples', BERT and GPT-2")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    arguments = parser.parse_args()
    rows = (arguments.data / "snips" / "valid.tsv").read_text(encoding="utf-8").splitlines()[1:]
    texts = [row.split("\t")[1] for row in rows]
    print(f"{len(texts)} sentences, of {sum(len(x.encode()) for x in texts) / len(texts):.0f} bytes on average\n")
    print("| Tokenizer | Ids | Flash | Static RAM | Stack | Instructions to encode | To decode |\n" + "|---" * 7 + "|")
    for name, file in tokenizer_files(arguments.tokenizers).items():
        with tempfile.TemporaryDirectory() as folder:
            write_sources(file, Path(folder))
            cost = measure(Path(folder), texts)
        theirs = Tokenizer.from_file(file).compile()
        if cost.ids != [theirs.encode(text).ids for text in texts]:
            raise RuntimeError(f"{name} gives other ids on the core than the package does.")
        sizes = [theirs.get_vocab_size(), cost.flash_bytes, cost.ram_bytes, cost.stack_bytes]
        figures = [*sizes, round(cost.encode_instructions, -2), round(cost.decode_instructions, -2)]
        print(f"| `{name}` | {' | '.join(f'{x:,.0f}' for x in figures)} |")


if __name__ == "__main__":
    main()
