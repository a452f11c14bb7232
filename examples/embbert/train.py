"""Trains the example's model on Snips with `tvm-tiny train`, and writes embbert.onnx, tokenizer.json and labels.txt."""

import argparse
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

OPTIONS = ("--ram", "112K", "--flash", "440K", "--teacher", "sentence-transformers/all-MiniLM-L6-v2")
FILES = {"model.onnx": "embbert.onnx", "tokenizer.json": "tokenizer.json", "labels.txt": "labels.txt"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_folder", type=Path, help="holds train.tsv and valid.tsv")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, help="default: this script's folder")
    parser.add_argument("--work", type=Path, default=Path("build/embbert"), help="for the checkpoint and the archive")
    args = parser.parse_args()

    command = shutil.which("tvm-tiny", path=sysconfig.get_path("scripts")) or "tvm-tiny"
    data = args.data_folder / "train.tsv", "--validation", args.data_folder / "valid.tsv"
    if status := subprocess.run([command, "train", *data, "--output", args.work, *OPTIONS]).returncode:
        sys.exit(status)
    args.output.mkdir(parents=True, exist_ok=True)
    for source, name in FILES.items():
        shutil.copyfile(args.work / source, args.output / name)


if __name__ == "__main__":
    main()
