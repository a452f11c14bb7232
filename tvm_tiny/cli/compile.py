"""`tvm-tiny compile`."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny import InputError, Module
from tvm_tiny.report.layers import Report
from tvm_tiny.safe_writing import write_files

from .compile_options import compiling

_RENDERINGS = {".json": Report.to_json, ".html": Report.to_html}


@compiling
def compile_command(
    module: Module,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .tar archive, or a folder. By default module.tar, or tvmgen_<name>."),
    ] = None,
    output_format: Annotated[
        str, typer.Option("--output-format", "-f", help="mlf (Model Library Format), cmake, arduino or zephyr.")
    ] = "mlf",
    report: Annotated[
        list[Path] | None,
        typer.Option(metavar="<path>", help="Also write the report to this .json or .html file; may be repeated."),
    ] = None,
) -> None:
    """Compile a model and print its report. The flags of `tvmc compile` are accepted too."""
    for path in report or ():
        if path.suffix.lower() not in _RENDERINGS:
            raise InputError(f"Cannot tell the format of the report {path}. End its name in .json or .html.")
    reports = {path: _RENDERINGS[path.suffix.lower()](module.report).encode() for path in report or ()}
    output = output or Path("module.tar" if output_format == "mlf" else f"tvmgen_{module.report.module_name}")
    module.export(output, format=output_format)  # type: ignore[arg-type]
    write_files(reports)
    print(f"{module.report}\nWrote {', '.join(map(str, [output, *reports]))}")
