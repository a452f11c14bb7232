"""Prune and distil DistilBERT, compile it to int8 for the host, and score the compiled model on SST-2."""

import argparse
import hashlib
import json
import random
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from lessons import as_inputs, distinct_sentences, in_batches, with_splices
from students import DESIGNS, Apprenticeship, logits_of
from torch import Tensor

import tvm_tiny
from tvm_tiny import compress
from tvm_tiny.compress.checkpoint import Checkpoint
from tvm_tiny.compress.labelled_text import LabelledText, Layout, read_labelled_text
from tvm_tiny.compress.pretrained import Pretrained, load_pretrained
from tvm_tiny.safe_writing import write_files

TEACHER = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
FLASH_BYTES = 45_000_000
_HELD_OUT = 300  # sentences, or a tenth if that is fewer
_FEWEST_SENTENCES = 20
_CALIBRATION_TEXTS = 32
_SCORING_TEXTS = 300  # in each run, after which the logits are saved


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("student", choices=DESIGNS, help="sparse: weights pruned; narrow: heads and neurons removed")
    parser.add_argument("data", type=Path, help="a folder with train.tsv and dev.tsv, whose labels are 0 and 1")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a folder; the same command resumes there")
    parser.add_argument("--teacher", default=TEACHER, help="a classifier on Hugging Face or in a folder")
    parser.add_argument("--steps", type=int, default=160, help="of distillation, after the layers are refitted")
    parser.add_argument("--window", type=int, default=64, help="the most tokens that the compiled model takes")
    parser.add_argument("--train-only", action="store_true", help="stop before compiling, and leave dev.tsv unread")
    return parser.parse_args(arguments)


def read_split(path: Path) -> LabelledText:
    examples, notes = read_labelled_text(path, Layout())
    for note in notes:
        print(note)
    return examples


def read_dev(path: Path, classes: int) -> tuple[list[str], np.ndarray]:
    texts, labels = read_split(path)
    if unknown := sorted(set(labels) - set(map(str, range(classes)))):
        raise tvm_tiny.InputError(f"{path} has the label {unknown[0]!r}. Number the labels from 0 to {classes - 1}.")
    return texts, np.array(labels).astype(int)


def likeness(logits: Tensor, teacher_logits: Tensor) -> str:
    agreement = (logits.argmax(1) == teacher_logits.argmax(1)).float().mean()
    divergence = torch.nn.functional.kl_div(logits.log_softmax(1), teacher_logits.softmax(1), reduction="batchmean")
    return f"agrees with the teacher on {agreement:.1%} of {len(logits)} held-out texts, KL {divergence:.4f}"


def train(teacher: Pretrained, options: argparse.Namespace) -> tuple[torch.nn.Module, list[list[int]]]:
    """The student, and ids on which to calibrate it."""
    rng, sentences = random.Random(0), distinct_sentences(read_split(options.data / "train.tsv").texts)
    if len(sentences) < _FEWEST_SENTENCES:
        raise tvm_tiny.InputError(f"train.tsv has {len(sentences)} distinct sentences. Give {_FEWEST_SENTENCES}.")
    rng.shuffle(sentences)
    count = min(_HELD_OUT, len(sentences) // 10)
    held_out, lessons = (teacher.encode(with_splices(part, rng)) for part in (sentences[:count], sentences[count:]))
    trials, batches = in_batches(held_out, rng), in_batches(lessons, rng)
    print(f"{len(sentences):,} distinct sentences, of which {count} are held out", flush=True)

    settings = {
        "student": repr(DESIGNS[options.student]),
        "teacher": _digest(*(weight.numpy() for weight in teacher.model.state_dict().values())),
        "texts": _digest(*(batch.numpy() for batch in batches)),
        "steps": options.steps,
    }
    checkpoint = Checkpoint(options.output / "checkpoint.pt", lambda _version: settings)
    apprenticeship = Apprenticeship(teacher.model, DESIGNS[options.student], batches, checkpoint)
    expected = logits_of(teacher.model, trials)
    apprenticeship.prune_and_refit()
    if apprenticeship.progress["steps"] == 0:
        print("Refitted, it", likeness(logits_of(apprenticeship.student, trials), expected), flush=True)
    apprenticeship.distil(options.steps)
    print("Distilled, it", likeness(logits_of(apprenticeship.student, trials), expected), flush=True)
    return apprenticeship.student, rng.sample(lessons, min(_CALIBRATION_TEXTS, len(lessons)))


def compile_student(student: torch.nn.Module, calibration: dict[str, np.ndarray], output: Path) -> tvm_tiny.Module:
    example = {name: torch.from_numpy(array[:1]) for name, array in calibration.items()}
    compress.export_onnx(student, example, output / "model.onnx", output_names=["logits"])
    print("Compiling", flush=True)
    started = time.process_time()
    module = tvm_tiny.compile(output / "model.onnx", "host", calibration=calibration, flash=FLASH_BYTES)
    print(f"Compiled in {time.process_time() - started:.0f} s of processor time", flush=True)
    module.export(output / "model.tar")
    write_files({output / "report.txt": f"{module.report}\n".encode()})
    return module


def run_in_parts(module: tvm_tiny.Module, inputs: dict[str, np.ndarray], checkpoint: Checkpoint) -> np.ndarray:
    parts, total = (checkpoint.load() or {"parts": []})["parts"], len(inputs["input_ids"])
    for start in range(len(parts) * _SCORING_TEXTS, total, _SCORING_TEXTS):
        print(f"Scoring the compiled model: {start} of {total}", flush=True)
        logits = module.run({name: array[start : start + _SCORING_TEXTS, None] for name, array in inputs.items()})
        parts.append(torch.tensor(np.asarray(logits)).flatten(1))
        checkpoint.save({"parts": parts})
    return torch.cat(parts).numpy()


def make_student(options: argparse.Namespace) -> None:
    teacher = load_pretrained(options.teacher)
    if not teacher.labels:
        raise tvm_tiny.InputError(f"{options.teacher} has no classifier. Give a model that was fine-tuned.")
    longest = teacher.model.positions.num_embeddings
    if options.steps < 0 or not 3 <= options.window <= longest:
        raise tvm_tiny.InputError(f"Give 0 or more steps, and a window from 3 to {longest}.")
    dev = None if options.train_only else read_dev(options.data / "dev.tsv", len(teacher.labels))
    student, samples = train(teacher, options)
    if dev is None:
        return
    calibration = as_inputs(samples, options.window)
    module = compile_student(student, calibration, options.output)

    texts, labels = dev
    inputs = as_inputs(teacher.encode(texts), options.window)
    # Named by all that decides the logits, so those of another model or other texts are never taken up.
    key = _digest((options.output / "model.onnx").read_bytes(), *calibration.values(), *inputs.values())
    scores = options.output / f"scores-{key[:16]}.pt"
    predicted = run_in_parts(module, inputs, Checkpoint(scores, lambda _version: {})).argmax(1)
    teacher_predicted = teacher(texts).argmax(1).numpy()
    figures = {
        "accuracy": round(100 * float(np.mean(predicted == labels)), 2),
        "teacher_accuracy": round(100 * float(np.mean(teacher_predicted == labels)), 2),
        "agreement": round(100 * float(np.mean(predicted == teacher_predicted)), 2),
        "flash_bytes": module.report.flash_bytes,
        "ram_bytes": module.report.ram_bytes,
    }
    write_files({options.output / "figures.json": f"{json.dumps(figures)}\n".encode()})
    scores.unlink()
    print(json.dumps(figures))


def _digest(*parts: np.ndarray | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.tobytes())
    return digest.hexdigest()


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        make_student(parse_arguments(arguments))
    except tvm_tiny.Error as error:
        print(error, file=sys.stderr)
        return 1 if isinstance(error, tvm_tiny.BudgetError) else 2
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
