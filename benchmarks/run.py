"""Measures the current figures, writes them into docs/performance.md, and draws the README's chart."""

import argparse
import csv
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from figures import DOCS, write_table
from judge import CORES, YARDSTICK, script

import tvm_tiny

GROUPS = ("encoder", "compressed", "cnn", "float", "mlperf")
COLOURS = {"m7": "#0072B2", "m4": "#E69F00", "m55": "#009E73"}
CHARTED = {
    "embbert:256,128,4": "EmbBERT, 256 tokens",
    "attention:256,128": "Attention",
    "dense:64,192,192": "Dense int8",
    "dense:64,192,192,sparse75b4": "Dense, 75% block-sparse",
    "dense:64,192,192,codebook32": "Dense, 2-bit codebook",
    "conv:16,64,64,3": "3x3 convolution",
    "kws_ref_model.tflite": "Keyword spotting",
    "pretrainedResnet_quant.tflite": "ResNet-8",
    "vww_96_int8.tflite": "Visual wake words",
    "ad01_int8.tflite": "Anomaly detection",
}
_LINE = re.compile(r"(\S+) +(m\w+) +([\d,]+) +([\d.]+)x +flash +([\d,]+) +RAM +([\d,]+) +(.*)")


@dataclass(frozen=True)
class Result:
    cycles: int
    ratio: float
    flash: str
    ram: str
    verdict: str


def race(core: str) -> dict[str, Result]:
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, YARDSTICK / "race", *GROUPS, "--cores", core], env=environment, capture_output=True, text=True
    )
    print(done.stdout, done.stderr, sep="", flush=True)
    if "WRONG" in done.stdout or "FAILED" in done.stdout or "rows hold" not in done.stdout:
        sys.exit(f"The race on {core} did not give right answers, so no figures were written.")
    return {
        m[1]: Result(int(m[3].replace(",", "")), float(m[4]), m[5], m[6], m[7]) for m in _LINE.finditer(done.stdout)
    }


def draw(results: dict[str, dict[str, Result]]) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "tvm_tiny", "font.size": 10})
    figure, axes = plt.subplots(figsize=(8, 6), layout="constrained")
    for index, (core, colour) in enumerate(COLOURS.items()):
        label = f"Cortex-{CORES[core]}"
        places = [row + (index - 1) * 0.28 for row in range(len(CHARTED))]
        bars = axes.barh(places, [results[core][case].ratio for case in CHARTED], 0.26, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1fx", padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(range(len(CHARTED)), CHARTED.values())
    axes.invert_yaxis()
    axes.set_xlabel("Times faster than CMSIS-NN or TFLite Micro with CMSIS-NN (modelled cycles)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


def estimate(case: str, core: str) -> int:
    """The report's cycles."""
    with tempfile.TemporaryDirectory() as folder:
        make = script("race")["tflite_case" if case.endswith(".tflite") else "onnx_case"]
        model, *flags = make(case, 0, Path(folder))[0]
        return (
            tvm_tiny.compile(model, f"cortex-{core}", calibration=flags[1] if flags else None).report.estimated_cycles
            or 0
        )


def speed(result: Result | None) -> str:
    if result is None:
        return ""
    return f"{result.cycles:,} ({result.ratio:.2f}x)" + ("" if result.verdict == "ok" else f", {result.verdict}")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    script("race")  # or stop, saying why
    table = [
        row for row in csv.DictReader((YARDSTICK / "table.csv").read_text().splitlines()) if row["group"] in GROUPS
    ]
    models = [row["case"] for row in table if row["group"] == "mlperf" or row["case"].startswith("embbert")]
    with ProcessPoolExecutor() as pool:
        results = dict(zip(CORES, pool.map(race, CORES), strict=True))
        raced = [(case, core) for case in models for core in CORES if Path(case).name in results[core]]
        estimates = dict(zip(raced, pool.map(estimate, *zip(*raced, strict=True)), strict=True))
    speeds, sizes, errors = [], [], []
    for row in table:
        name = Path(row["case"]).name
        speeds.append([f"`{name}`", *(speed(results[core].get(name)) for core in CORES)])
        if row["case"] in models:
            sizes.append(
                [
                    f"`{name}`",
                    *(x for core in ("m7", "m4") for x in (results[core][name].flash, results[core][name].ram)),
                ]
            )
            ratios = {
                core: cycles / results[core][name].cycles
                for (case, core), cycles in estimates.items()
                if case == row["case"]
            }
            errors.append([f"`{name}`", *(f"{ratios[core] - 1:+.1%}" if core in ratios else "" for core in CORES)])
    write_table("race", ["Case", *CORES.values()], speeds)
    write_table("sizes", ["Model", "Flash, M7", "RAM, M7", "Flash, M4", "RAM, M4"], sizes)
    write_table("estimates", ["Model", *CORES.values()], errors)
    draw(results)
    sys.exit(any(result.verdict != "ok" for of_core in results.values() for result in of_core.values()))


if __name__ == "__main__":
    main()
