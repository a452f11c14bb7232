"""Measures the current figures, writes them into docs/performance.md, and draws the README's chart."""

import argparse
import csv
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from figures import DOCS, write_table

CORES = {"m4": "Cortex-M4, modelled cycles", "m7": "Cortex-M7, instructions", "m55": "Cortex-M55, instructions"}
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
_LINE = re.compile(r"(\S+) +(m\d+) +([\d,]+) +([\d.]+)x +flash +([\d,]+) +RAM +([\d,]+) +(.*)")


@dataclass(frozen=True)
class Result:
    cost: str
    ratio: float
    flash: str
    ram: str
    verdict: str


def race(yardstick: Path, core: str) -> dict[str, Result]:
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, yardstick / "race", "--cores", core], env=environment, capture_output=True, text=True
    )
    print(done.stdout, done.stderr, sep="", flush=True)
    if "WRONG" in done.stdout or "FAILED" in done.stdout or "rows hold" not in done.stdout:
        sys.exit(f"The race on {core} did not give right answers, so no figures were written.")
    return {m[1]: Result(m[3], float(m[4]), m[5], m[6], m[7]) for m in _LINE.finditer(done.stdout)}


def draw(results: dict[str, dict[str, Result]]) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "tvm_tiny", "font.size": 10})
    figure, axes = plt.subplots(figsize=(8, 6), layout="constrained")
    for index, ((core, label), colour) in enumerate(zip(CORES.items(), ("#0072B2", "#E69F00", "#009E73"), strict=True)):
        places = [row + (index - 1) * 0.28 for row in range(len(CHARTED))]
        bars = axes.barh(places, [results[core][case].ratio for case in CHARTED], 0.26, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1fx", padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(range(len(CHARTED)), CHARTED.values())
    axes.invert_yaxis()
    axes.set_xlabel("Times faster than CMSIS-NN or TFLite Micro with CMSIS-NN (emulated)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", type=Path, nargs="?", default=DOCS.parents[1] / "shared" / "yardstick")
    yardstick = parser.parse_args().yardstick
    if not (yardstick / "race").is_file():
        parser.error(f"{yardstick} does not hold the yardstick, which has the cases and the peers' figures.")
    with ThreadPoolExecutor(len(CORES)) as pool:
        results = dict(zip(CORES, pool.map(lambda core: race(yardstick, core), CORES), strict=True))
    rows = []
    for row in csv.DictReader((yardstick / "table.csv").read_text().splitlines()):
        each = [results[core][row["case"]] for core in CORES]
        speeds = [f"{r.cost} ({r.ratio:.2f}x)" + ("" if r.verdict == "ok" else f", {r.verdict}") for r in each]
        rows.append([f"`{row['case']}`", row["peer"], *speeds, each[0].flash, each[0].ram])
    write_table("race", ["Case", "Peer", "M4 cycles", "M7 instructions", "M55 instructions", "Flash", "RAM"], rows)
    draw(results)
    sys.exit(any(result.verdict != "ok" for of_core in results.values() for result in of_core.values()))


if __name__ == "__main__":
    main()
