"""The flags of `tvmc compile`. Each is honoured, or is noted as having no effect, or is refused with the remedy."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tvm_tiny.errors import InputError
from tvm_tiny.schedules.cores import CORES, Isa

_ONLY_C = "Only the C interface is written, and it serves host-driven testing too. Leave this flag out."
_ALIGNED = (("1", "2", "4", "8", "16"), "Pools are aligned to 16 bytes. For more, place them with --workspace-pools.")
_TRUE, _FALSE = ("1", "true"), ("0", "false")

# The values that ask for what tvm_tiny does anyway, and the answer to any other.
_FIXED: dict[str, tuple[Sequence[str], str]] = {
    "--runtime": (("crt",), "The generated C needs no runtime. Give crt, or leave this flag out."),
    "--runtime-crt-system-lib": (_TRUE + _FALSE, "Give 1 or 0, or leave this flag out."),
    "--executor": (("aot",), "Models are always compiled ahead of time. Give aot, or leave this flag out."),
    "--executor-aot-interface-api": (("c",), _ONLY_C),
    "--executor-aot-unpacked-api": (_TRUE, _ONLY_C),
    "--executor-aot-link-params": (_TRUE, "Weights are always in the C. To place them yourself, use --constant-pool."),
    "--executor-aot-workspace-byte-alignment": _ALIGNED,
    "--executor-aot-constant-byte-alignment": _ALIGNED,
    "--model-format": (("onnx", "tflite"), "Convert the model to ONNX or TFLite; the file's contents say which."),
}

_POOL_ORDER = "every pool serves the core, and --workspace-pools lists them in order of preference"
_CORE_ONLY = "--target names the core, and the C compiler's flags say the rest"
_NO_COMPILER = "the output is C, which your own build compiles"
_WITHOUT_EFFECT = {
    "--opt-level": "--optimize speed or --optimize size replaces it",
    "--desired-layout": "each layer's layout is chosen for it, and inputs and outputs keep the model's",
    "--disabled-pass": "Relay's passes are not run",
    "--tuning-records": "kernels are chosen from a cost model, by --optimize, --ram and --flash",
    "--dump-code": "--dump-ir replaces it; give -o a folder to read the C",
    **dict.fromkeys(("--cross-compiler", "--cross-compiler-options"), _NO_COMPILER),
    **{f"--target-c-{name}": _CORE_ONLY for name in ("march", "keys", "device")},
    "--target-c-model": "--board replaces it",
    **{
        f"--workspace-pools-{name}": _POOL_ORDER
        for name in (
            *("clock-frequency-hz", "target-burst-bytes", "read-latency-cycles", "write-latency-cycles"),
            *("read-bandwidth-bytes-per-cycle", "write-bandwidth-bytes-per-cycle"),
        )
    },
}

_CPU_FLAGS = ("--target-c-mcpu", "--target-cmsis-nn-mcpu", "--target-llvm-mcpu")
_FEATURES, _PASS_CONFIG = "--target-cmsis-nn-mattr", "--pass-config"
_POOL_TARGETS, _POOL_SIZES = "--workspace-pools-targets", "--workspace-pools-size-hint-bytes"
_KINDS = {"c", "cmsis-nn", "llvm"}
_WORKSPACE_IO = "tir.usmp.use_workspace_io"
# These got microTVM to emit plain C with one arena.
_USUAL_SETTINGS = ("tir.disable_vectorize", "tir.disable_storage_rewrite", "tir.usmp.enable", "tir.usmp.algorithm")

TVMC_FLAGS = (*_FIXED, *_WITHOUT_EFFECT, *_CPU_FLAGS, _FEATURES, _PASS_CONFIG, _POOL_TARGETS, _POOL_SIZES)
SHORT_FLAGS = {"--opt-level": "-O"}


@dataclass(frozen=True)
class Settings:
    """The options of `compile` that tvmc's flags can change."""

    target: str | None
    workspace_pools: Mapping[str, str | None]
    io_in_workspace: bool
    notes: tuple[str, ...] = ()


def apply_tvmc_flags(settings: Settings, flags: Mapping[str, Sequence[str]], has_board: bool) -> Settings:
    """`flags` holds the values given for each of TVMC_FLAGS."""
    for flag, (accepted, remedy) in _FIXED.items():
        for value in flags[flag]:
            if value.lower() not in accepted:
                raise InputError(f"{flag}={value} is not supported. {remedy}")
    notes = [f"{flag} has no effect: {reason}." for flag, reason in _WITHOUT_EFFECT.items() if flags[flag]]
    io_in_workspace = settings.io_in_workspace
    for setting in flags[_PASS_CONFIG]:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not (key and value) or (key == _WORKSPACE_IO and value.lower() not in _TRUE + _FALSE):
            raise InputError(f"Cannot read {_PASS_CONFIG} {setting!r}. Write it like {_WORKSPACE_IO}=1.")
        if key == _WORKSPACE_IO:
            io_in_workspace |= value.lower() in _TRUE
        elif key not in _USUAL_SETTINGS or value.lower() in _FALSE:
            notes.append(f"{_PASS_CONFIG} {key} has no effect: --optimize, --ram and --flash steer the compiler.")
    target, note = _target(settings.target, flags, has_board)
    return dataclasses.replace(
        settings,
        target=target,
        workspace_pools=_pools(settings.workspace_pools, flags),
        io_in_workspace=io_in_workspace,
        notes=(*notes, *([note] if note else [])),
    )


def _target(text: str | None, flags: Mapping[str, Sequence[str]], has_board: bool) -> tuple[str | None, str]:
    """A core's name and a note, from a target such as "cmsis-nn, c -keys=arm_cpu,cpu -mcpu=cortex-m55"."""
    words = re.findall(r"[^\s,]+", (text or "").lower())
    kinds = {word for word in words if word[0] not in "-+"} - {"cpu", "arm_cpu"}
    cpus = [value.lower() for flag in _CPU_FLAGS for value in flags[flag]]
    if kinds & _KINDS:
        if others := kinds - _KINDS:
            raise InputError(
                f"The target {min(others)!r} is not supported: all layers run on the core. "
                "Give only the core, as in --target cortex-m55."
            )
        cpus += [word.removeprefix("-mcpu=") for word in words if word.startswith("-mcpu=")]
    elif text is not None:
        cpus.append(text.strip().lower())
    names = sorted({cpu.partition("+")[0] for cpu in cpus})
    if len(names) > 1:
        raise InputError(f"The flags name different cores: {', '.join(names)}. Give one, with --target.")
    if not names:
        if text is None or has_board:
            return None, ""
        return "host", "no core was named, so the C is portable. For tuned kernels, give one: --target cortex-m4."
    (name,) = names
    features = " ".join([*cpus, *words, *flags[_FEATURES]])
    isa = CORES[name].isa if name in CORES else Isa.PORTABLE
    if "+nodsp" in features and isa != Isa.PORTABLE:
        return "cortex-m3", f"{name} without DSP instructions gets the kernels of cortex-m3."
    if re.search(r"\+nomve(?!\.fp)", features) and isa == Isa.HELIUM:
        return "cortex-m33", f"{name} without Helium gets the kernels of cortex-m33."
    return name, "tvm_tiny's own kernels replace CMSIS-NN, which need not be linked." if "cmsis-nn" in kinds else ""


def _pools(pools: Mapping[str, str | None], flags: Mapping[str, Sequence[str]]) -> dict[str, str | None]:
    sizes = dict(pools)
    for flag in (_POOL_TARGETS, _POOL_SIZES):
        for entry in flags[flag]:
            name, _, value = (part.strip() for part in entry.partition(":"))
            if name not in pools or not value:
                raise InputError(f"Cannot read {flag}={entry}. Write NAME:VALUE, with a name from --workspace-pools.")
            if flag == _POOL_SIZES:
                sizes[name] = None if value == "-1" else value  # USMP's word for no limit
    return sizes
