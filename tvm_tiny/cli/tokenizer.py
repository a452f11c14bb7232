"""`tvm-tiny tokenizer`."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny.compiler.options import Options, find_core
from tvm_tiny.safe_writing import write_files
from tvm_tiny.text import generate_tokenizer, read_tokenizer


def tokenizer_command(
    tokenizer: Annotated[Path, typer.Argument(help="A Hugging Face tokenizer.json: BPE or WordPiece.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the header and the source.")],
    module_name: Annotated[str, typer.Option(help="The <name> in tvmgen_<name>_encode.")] = "default",
) -> None:
    """Write a tokenizer alone as C, for any core."""
    Options(core=find_core("host"), module_name=module_name)  # checks the name
    spec = read_tokenizer(tokenizer)
    made = generate_tokenizer(spec, module_name)
    files = {output / Path(name).name: text.encode() for name, text in made.files.items()}
    write_files(files)
    print(
        f"{spec.vocab_size:,} ids. Flash: {made.constant_bytes:,} bytes of tables and about "
        f"{made.estimated_code_bytes:,} of code. RAM: {made.ram_bytes:,} bytes.\nWrote {', '.join(map(str, files))}"
    )
