"""The model and the options that every command which compiles has in common."""

import functools
import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from tvm_tiny import InputError, Module, compile, load
from tvm_tiny.compiler.named_boards import NAMED_BOARDS
from tvm_tiny.schedules.cores import CORES

from .tvmc_flags import SHORT_FLAGS, TVMC_FLAGS, Settings, apply_tvmc_flags


def _compile(
    tvmc_flags: Mapping[str, Sequence[str]],
    model: Annotated[Path, typer.Argument(help="The model file.", readable=False)],
    target: Annotated[
        str | None, typer.Option(help=f"One of: {', '.join(CORES)}. By default the board's core, or else cortex-m7.")
    ] = None,
    board: Annotated[
        str | None, typer.Option(help=f"Sets the core, budgets and clock: {', '.join(b.name for b in NAMED_BOARDS)}.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(help="Quantise to int8 with these samples.", readable=False)
    ] = None,
    input_shapes: Annotated[str | None, typer.Option(help='Sizes for open axes, as "x:[1,8] mask:[1,8]".')] = None,
    context: Annotated[
        int | None, typer.Option(help="Compile a language model as a decoder, whose cache holds this many tokens.")
    ] = None,
    tokenizer: Annotated[
        Path | None, typer.Option(help="A tokenizer.json, to compile with the model.", readable=False)
    ] = None,
    keep_float: Annotated[
        list[str] | None, typer.Option(help="A layer not to quantise; may be repeated, and hold * and ?.")
    ] = None,
    prune: Annotated[
        list[str] | None,
        typer.Option(help="Zero a share of a layer's weights, as fc*=0.75, or fc*=0.75:2 in pairs."),
    ] = None,
    cluster: Annotated[
        list[str] | None, typer.Option(help="Make a layer's weights 2-bit, in groups of this size, as fc*=32.")
    ] = None,
    module_name: Annotated[
        str | None, typer.Option(help="The <name> in tvmgen_<name>_run. By default, default.")
    ] = None,
    optimize: Annotated[str, typer.Option(help="speed or size.")] = "speed",
    ram: Annotated[str | None, typer.Option(help="RAM budget, such as 320K.")] = None,
    flash: Annotated[str | None, typer.Option(help="Flash budget, such as 1M.")] = None,
    clock_mhz: Annotated[float | None, typer.Option(help="The core's clock, for a time in the report.")] = None,
    workspace_pools: Annotated[
        str | None, typer.Option(help="Pools that the caller provides for the arena, as sram or dtcm:64K,sram.")
    ] = None,
    constant_pool: Annotated[str | None, typer.Option(help="A pool that the caller provides for the weights.")] = None,
    io_in_workspace: Annotated[
        bool, typer.Option("--io-in-workspace", help="Place inputs and outputs in the arena, to save RAM.")
    ] = False,
    dump_ir: Annotated[Path | None, typer.Option(help="Write the module after each stage into this folder.")] = None,
) -> Module:
    settings = Settings(target, _parse_pools(workspace_pools), io_in_workspace)
    settings = apply_tvmc_flags(settings, tvmc_flags, has_board=board is not None)
    module = compile(
        model,
        settings.target,
        board=board,
        calibration=calibration,
        input_shapes=parse_input_shapes(input_shapes or ""),
        context=context,
        tokenizer=tokenizer,
        keep_float=keep_float or (),
        prune=dict(map(_parse_pruning, prune or ())),
        cluster=dict(map(_parse_clustering, cluster or ())),
        module_name="default" if module_name is None else module_name,
        optimize=optimize,  # type: ignore[arg-type]
        ram=ram,
        flash=flash,
        clock_mhz=clock_mhz,
        workspace_pools=settings.workspace_pools,
        constant_pool=constant_pool,
        io_in_workspace=settings.io_in_workspace,
        dump_ir=dump_ir,
    )
    for note in settings.notes:
        print(f"note: {note}", file=sys.stderr)
    return module


_SHARED = inspect.signature(_compile).parameters
_MODEL_OR_ARCHIVE = Annotated[
    Path, typer.Argument(help="What compile wrote; or a model file, with compile's options.", readable=False)
]


def compiling(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command these options in place of its first parameter, which receives the compiled module."""
    return _with_module(command, _compile)


def loading_or_compiling(command: Callable[..., None]) -> Callable[..., None]:
    """As `compiling`, but the model may also be an archive."""
    return _with_module(command, _load_or_compile, model=_MODEL_OR_ARCHIVE)


def _load_or_compile(tvmc_flags: Mapping[str, Sequence[str]], model: Path, **options: Any) -> Module:
    if not (model.is_dir() or model.suffix.lower() == ".tar"):
        return _compile(tvmc_flags, model, **options)
    name = options.pop("module_name")
    given = [f"--{key.replace('_', '-')}" for key, value in options.items() if value != _SHARED[key].default]
    if given := given + [flag for flag, values in tvmc_flags.items() if values]:
        raise InputError(f"{model} is compiled already, so {given[0]} has no effect. Leave it out, or give the model.")
    return load(model, module_name=name)


def _with_module(
    command: Callable[..., None], make_module: Callable[..., Module], **annotations: object
) -> Callable[..., None]:
    _, *shared = (p.replace(annotation=annotations.get(name, p.annotation)) for name, p in _SHARED.items())
    hidden = {flag: _hidden_option(flag) for flag in TVMC_FLAGS}
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        tvmc_flags = {flag: options.pop(parameter.name) or () for flag, parameter in hidden.items()}
        module = make_module(tvmc_flags, **{parameter.name: options.pop(parameter.name) for parameter in shared})
        command(module, **options)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *shared, *hidden.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _hidden_option(flag: str) -> inspect.Parameter:
    option = typer.Option(flag, *([SHORT_FLAGS[flag]] if flag in SHORT_FLAGS else []), hidden=True)
    name = "tvmc" + flag.replace("-", "_")
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[list[str] | None, option]
    )


def _parse_pools(text: str | None) -> dict[str, str | None]:
    entries = [] if text is None else [entry.partition(":") for entry in text.split(",")]
    pools = {name.strip(): size if colon else None for name, colon, size in entries}
    if len(pools) < len(entries):
        raise InputError(f"--workspace-pools {text} names a pool twice. Give each its own name.")
    return pools


def _parse_pruning(text: str) -> tuple[str, tuple[float, int]]:
    if not (match := re.fullmatch(r"(.+)=(\d*\.?\d+)(?::(\d+))?", text)):
        raise InputError(f"Cannot read --prune {text!r}. Write LAYER=0.75, or LAYER=0.75:2 for blocks of 2.")
    return match[1], (float(match[2]), int(match[3] or 4))


def _parse_clustering(text: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"(.+)=(\d+)", text)):
        raise InputError(f"Cannot read --cluster {text!r}. Write LAYER=32, with the size of a group.")
    return match[1], int(match[2])


def parse_input_shapes(text: str) -> dict[str, list[int]]:
    """tvmc's syntax. A name may hold colons and spaces."""
    entry = r"[\s,]*(.+?)\s*:\s*\[((?:\s*-?\d+\s*,)*\s*(?:-?\d+)?\s*)\]"
    if re.sub(entry, "", text).strip():
        raise InputError(f'Cannot read the shapes {text!r}. Write --input-shapes "x:[1,8] mask:[1,8]".')
    return {name: [int(size) for size in re.findall(r"-?\d+", sizes)] for name, sizes in re.findall(entry, text)}
