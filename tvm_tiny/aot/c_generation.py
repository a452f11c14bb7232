"""The C that generates tokens over a decoder's prefill and step. Its text is in runtime/generate_template.*."""

import enum
import string
from importlib import resources

from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program

from .c_header import banner

GENERATOR_BYTES = 48  # at most, of the generator's struct beyond its cache and its logits
GENERATION_CODE_BYTES = 1000


class GenerationStatus(enum.IntEnum):
    """What the generator returns, besides the decoder's own statuses."""

    BAD_TEMPERATURE = 8
    EMPTY_PROMPT = 9
    BAD_LOGITS = 10


def generation_files(program: Program) -> dict[str, str]:
    """By path in the archive."""
    prefix = f"tvmgen_{program.name}"
    values = {
        "banner": banner(program, "generating tokens"),
        "prefix": prefix,
        "UPPER": prefix.upper(),
        **{status.name: str(status.value) for status in GenerationStatus},
    }
    paths = {"h": f"{INCLUDE_FOLDER}/{prefix}_generate.h", "c": f"{SOURCE_FOLDER}/{program.name}_generate.c"}
    runtime = resources.files("tvm_tiny.runtime")
    return {
        path: string.Template(runtime.joinpath(f"generate_template.{suffix}").read_text("utf-8")).substitute(values)
        for suffix, path in paths.items()
    }
