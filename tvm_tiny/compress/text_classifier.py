"""From files of labelled text to a tokenizer, a compressed EmbBERT and an archive: what `tvm-tiny train` does."""

import dataclasses
import functools
import hashlib
import io
import json
import tempfile
import time
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress
from tokenizers import Tokenizer

import tvm_tiny
from tvm_tiny import InputError, ToolchainError
from tvm_tiny.safe_writing import write_files

from .checkpoint import Checkpoint
from .labelled_text import LabelledText, Layout, read_labelled_text
from .pretrained import load_pretrained
from .text_design import Budget, Design, export, find_design
from .text_examples import Examples, encode, hold_out, spread_rows
from .text_recipe import MIN_FREQUENCY, Training, default_epochs
from .text_teacher import learn_from
from .text_tutors import Lessons, Tutors
from .tokenizer import portable, runnable, train_tokenizer

_CALIBRATION_TEXTS = 64
_SCORED_TOGETHER = 4096  # texts
_SAVE_EVERY = 30  # seconds

_say = functools.partial(print, flush=True)


@dataclass(frozen=True, kw_only=True)
class Job:
    data: Path
    validation: Path | None
    test: Path | None
    layout: Layout
    output: Path
    budget: Budget
    window: int | None
    epochs: int | None
    seed: int
    teacher: str | None


def train_text_classifier(job: Job) -> None:
    torch.set_num_threads(1)  # the order of summation, and so the result, depends on the thread count
    torch.manual_seed(job.seed)
    train, held, labels = _read_splits(job)
    digest = hashlib.sha256(json.dumps(train).encode()).hexdigest()

    def epochs(version: int) -> int:
        return job.epochs or default_epochs(len(train.texts), version)

    def settings(version: int) -> dict[str, object]:
        return {
            "training texts": digest,
            "labels": labels,
            "target or budget": dataclasses.astuple(job.budget),
            "window": job.window,
            "epochs": epochs(version),
            "seed": job.seed,
            "teacher": job.teacher,
        }

    checkpoint = Checkpoint(job.output / "checkpoint.pt", settings)
    saved = checkpoint.load() or {}
    teacher = load_pretrained(job.teacher) if job.teacher is not None and "tutors" not in saved else None
    if not saved:
        _check_output(job.output)
        design, description = _prepare(job, train, len(labels))
        saved = {"design": dataclasses.asdict(design), "tokenizer": description}
        checkpoint.save(saved)
    design, description = Design(**saved["design"]), portable(saved["tokenizer"])
    tokenizer = runnable(Tokenizer.from_str(description))
    examples = encode(train, tokenizer, labels, design.window)
    scored = {name: encode(data, tokenizer, labels, design.window) for name, data in held.items()}
    if examples.truncated:
        _say(f"note: {examples.truncated:,} training texts are longer than the window, and are cut short.")

    if "training" not in saved and "tutors" not in saved:
        torch.manual_seed(job.seed)
        lessons = (
            learn_from(teacher, examples, tokenizer, labels, job.output / "teacher.npz", _say) if teacher else None
        )
        saved["tutors"] = _fit_tutors(design, examples, lessons, scored.get("validation")).state_dict()
        checkpoint.save(saved)
    tutors = Tutors(design.vocab_size, design.num_classes) if "tutors" in saved else None
    if tutors is not None:
        tutors.load_state_dict(saved["tutors"])

    _say(f"Training {design}.")
    training = Training(design, examples, tutors, epochs(checkpoint.version), job.seed)
    if "training" in saved:
        training.restore(saved["training"])
        _say(f"Resuming after step {training.steps_done:,} of {training.steps:,}.")
    _train(training, scored.get("validation"), checkpoint, saved)

    _say(f"Compiling to int8 for {job.budget.target}.")
    calibration = examples.as_samples(spread_rows(examples, _CALIBRATION_TEXTS), design.window)
    files = {
        "tokenizer.json": description.encode(),
        "labels.txt": "".join(f"{label}\n" for label in labels).encode(),
    }
    module = _compile_and_write(job, training, calibration, files)
    try:
        if scored and job.budget.target != "host":  # its results are the same, and far quicker than an emulator's
            module = tvm_tiny.compile(job.output / "model.onnx", "host", calibration=calibration)
        for name, each in scored.items():
            right, count = _count_right(module, each, design.window), len(each.targets)
            _say(f"The compiled model's {name} accuracy is {right / count:.2%} ({right:,} of {count:,}).")
    except ToolchainError as error:
        raise ToolchainError(f"The model is written, but cannot be scored. {error}") from error


def _read_splits(job: Job) -> tuple[LabelledText, dict[str, LabelledText], list[str]]:
    """The training texts, the others by the name of their split, and the labels in the order of the logits."""

    def read(path: Path) -> LabelledText:
        data, notes = read_labelled_text(path, job.layout)
        for note in notes:
            _say(f"note: {note}")
        return data

    train = read(job.data)
    labels = sorted(set(train.labels))
    _check_labels(job.data, labels, len(train.texts))
    held = {}
    if job.validation is None:
        train, held["validation"] = hold_out(train, job.seed)
    for name, path in (("validation", job.validation), ("test", job.test)):
        if path is not None:
            held[name] = read(path)
            if unknown := sorted(set(held[name].labels) - set(labels)):
                raise InputError(f"{path} has the label {unknown[0]!r}, which {job.data} lacks. Correct or remove it.")
    counts = ", ".join(f"{len(data.texts):,} {name}" for name, data in {"training": train, **held}.items())
    _say(f"Read {counts} texts, with {len(labels)} labels.")
    return train, {name: data for name, data in held.items() if data.texts}, labels


def _check_labels(path: Path, labels: list[str], count: int) -> None:
    if len(labels) < 2:
        raise InputError(f"Every text in {path} has the label {labels[0]!r}. Give examples of at least two.")
    if 2 * len(labels) > count:
        raise InputError(
            f"{path} has {len(labels):,} labels for {count:,} texts. "
            "Check that --label-column is right, and give several texts for each label."
        )
    spellings: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        if (first := spellings.setdefault(plain.rstrip(".") or plain, label)) != label:
            raise InputError(f"The labels {first!r} and {label!r} in {path} look like one label. Spell them alike.")


def _check_output(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder as --output.")


def _prepare(job: Job, train: LabelledText, num_classes: int) -> tuple[Design, str]:
    """The design, and the tokenizer's JSON."""
    tokenizer = train_tokenizer(train.texts, min_frequency=MIN_FREQUENCY)
    tokens = runnable(tokenizer).get_vocab_size()
    design = find_design(job.budget, num_classes, tokens, job.window, _say)
    if design.vocab_size < tokens:
        tokenizer = train_tokenizer(train.texts, vocab_size=design.vocab_size, min_frequency=MIN_FREQUENCY)
    return dataclasses.replace(design, vocab_size=runnable(tokenizer).get_vocab_size()), portable(tokenizer.to_str())


def _fit_tutors(design: Design, examples: Examples, lessons: Lessons | None, validation: Examples | None) -> Tutors:
    _say("Training the tutors.")
    tutors = Tutors(design.vocab_size, design.num_classes)
    tutors.fit(examples, lessons)
    if validation is not None:
        _say(f"The tutors' validation accuracy is {validation.accuracy(tutors):.2%}.")
    return tutors


def _train(training: Training, validation: Examples | None, checkpoint: Checkpoint, saved: dict[str, object]) -> None:
    console, last_saved = Console(), time.monotonic()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("", total=training.steps, completed=training.steps_done)
        while training.steps_done < training.steps:
            training.step()
            progress.update(bar, completed=training.steps_done, description=training.phase)
            epoch, within = divmod(training.steps_done, training.steps_per_epoch)
            if within and time.monotonic() - last_saved < _SAVE_EVERY:
                continue
            checkpoint.save(saved | {"training": training.state()})
            last_saved, line = (
                time.monotonic(),
                f"step {training.steps_done:,} of {training.steps:,} ({training.phase})",
            )
            if not within:
                score = "" if validation is None else f": validation accuracy {training.accuracy(validation):.2%}"
                _say(f"{line}, epoch {epoch}{score}")
            elif not console.is_terminal:
                _say(line)


def _compile_and_write(
    job: Job, training: Training, calibration: dict[str, np.ndarray], files: dict[str, bytes]
) -> tvm_tiny.Module:
    """The files are moved into place together, so that a tokenizer never lies beside another run's model."""
    with tempfile.TemporaryDirectory() as folder:
        source, archive = Path(folder, "model.onnx"), Path(folder, "model.tar")
        export(training.model, training.design.window, source)
        budget = job.budget
        module = tvm_tiny.compile(source, budget.target, calibration=calibration, ram=budget.ram, flash=budget.flash)
        module.export(archive)
        np.savez_compressed(samples := io.BytesIO(), allow_pickle=False, **calibration)
        files = {path.name: path.read_bytes() for path in (archive, source)} | files
    files["calibration.npz"] = samples.getvalue()
    write_files({job.output / name: content for name, content in files.items()})
    _say(f"It takes {module.report.ram_bytes:,} bytes of RAM and about {module.report.flash_bytes:,} of flash.")
    _say(f"Wrote {', '.join(files)} in {job.output}.")
    return module


def _count_right(module: tvm_tiny.Module, examples: Examples, window: int) -> int:
    right = 0
    for rows in torch.arange(len(examples.targets)).split(_SCORED_TOGETHER):
        logits = np.asarray(module.run(examples.as_samples(rows, window))).reshape(len(rows), -1)
        right += int((logits.argmax(1) == examples.targets[rows].numpy()).sum())
    return right
