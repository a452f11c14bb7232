"""Train EmbBERT on Snips and write embbert.onnx, tokenizer.json and labels.txt.

Usage: python examples/embbert/train.py DATA_FOLDER
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
import torch
from sentences import WINDOW, encode, read_split
from tokenizers import CompiledTokenizer
from torch import Tensor
from torch.nn import functional

from tvm_tiny import compress
from tvm_tiny.models import EmbBERT

VOCAB_SIZE = 8192
MIN_FREQUENCY = 5  # rarer words are split, which trains the pieces that unseen words will need
EPOCHS = 14
BATCH_SIZE = 64
LEARNING_RATE = 3e-3
WEIGHT_DECAY = 0.1
LABEL_SMOOTHING = 0.1
TOKEN_NOISE = 0.15  # share of tokens replaced by random ones
PRUNING_SHARE = 0.4  # of the epochs
SPARSITY = 0.75
CLUSTER_EVERY = 16  # steps, so that the centroids follow the weights

# The other four 128 x 128 layers stay dense.
BLOCK_SIZES = {
    "encoders.0.query": 4,
    "encoders.1.query": 4,
    "encoders.2.query": 4,
    "encoders.2.conv_output": 2,
    "encoders.3.query": 4,
}
GROUP_SIZES = {"encoders.1.attention_output": 32, "encoders.2.attention_output": 64, "encoders.3.attention_output": 128}


class Examples(NamedTuple):
    input_ids: Tensor  # [sentences, length]
    attention_mask: Tensor  # [sentences, length]
    targets: Tensor  # [sentences]

    def select(self, rows: Tensor) -> "Examples":
        """Return these rows, padded only as far as the longest of them."""
        length = int(self.attention_mask[rows].sum(1).max())
        return Examples(self.input_ids[rows, :length], self.attention_mask[rows, :length], self.targets[rows])


def load_examples(folder: Path, split: str, tokenizer: CompiledTokenizer, labels: list[str]) -> Examples:
    sentences, names = read_split(folder, split)
    inputs = {name: torch.from_numpy(array) for name, array in encode(tokenizer, sentences).items()}
    return Examples(**inputs, targets=torch.tensor([labels.index(name) for name in names]))


def shuffled_batches(examples: Examples) -> Iterator[Examples]:
    """Yield one epoch. A batch holds sentences of similar length, so little time goes on padding."""
    lengths = examples.attention_mask.sum(1)
    batches = (lengths + 4 * torch.rand(len(lengths))).argsort().split(BATCH_SIZE)
    for index in torch.randperm(len(batches)):
        yield examples.select(batches[index])


def add_token_noise(input_ids: Tensor, vocab_size: int) -> Tensor:
    """Swap some tokens for random ones, as the unseen names in real requests will seem to be."""
    noise = torch.randint_like(input_ids, 1, vocab_size)
    return torch.where(torch.rand(input_ids.shape) < TOKEN_NOISE, noise, input_ids)


def prune(model: EmbBERT, progress: float) -> None:
    sparsity = compress.gradual_sparsity(progress, final=SPARSITY)
    for name, size in BLOCK_SIZES.items():
        compress.prune_blocks(model.get_submodule(name), sparsity, block_size=size, per_output=True)


def cluster(model: EmbBERT) -> None:
    for name, size in GROUP_SIZES.items():
        compress.cluster(model.get_submodule(name), group_size=size)


@torch.no_grad()
def predict(model: EmbBERT, examples: Examples) -> Tensor:
    input_ids, attention_mask, _ = examples.select(torch.arange(len(examples.targets)))
    return model(input_ids, attention_mask)


def accuracy(logits: Tensor, targets: Tensor) -> float:
    return (logits.argmax(1) == targets).float().mean().item()


def fit(model: EmbBERT, train: Examples, valid: Examples, vocab_size: int) -> None:
    """Train under the codebooks from the first step, while pruning gradually."""
    optimizer = torch.optim.AdamW(
        [
            {"params": [p for p in model.parameters() if p.ndim > 1], "weight_decay": WEIGHT_DECAY},
            {"params": [p for p in model.parameters() if p.ndim <= 1], "weight_decay": 0.0},
        ],
        fused=True,
    )
    steps = EPOCHS * len(train.targets.split(BATCH_SIZE))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, steps, pct_start=0.1, cycle_momentum=False)
    for epoch in range(1, EPOCHS + 1):
        for step, (input_ids, attention_mask, targets) in enumerate(shuffled_batches(train)):
            if step % CLUSTER_EVERY == 0:
                cluster(model)
            logits = model(add_token_noise(input_ids, vocab_size), attention_mask)
            optimizer.zero_grad()
            functional.cross_entropy(logits, targets, label_smoothing=LABEL_SMOOTHING).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        prune(model, epoch / (PRUNING_SHARE * EPOCHS))
        logits = predict(model, valid)
        loss = functional.cross_entropy(logits, valid.targets)
        print(f"epoch {epoch:2}: valid loss {loss:.4f}, accuracy {accuracy(logits, valid.targets):.2%}", flush=True)


def export(model: EmbBERT, path: Path) -> None:
    inputs = {name: torch.ones(1, WINDOW, dtype=torch.int64) for name in ("input_ids", "attention_mask")}
    compress.export_onnx(model, inputs, path, output_names=["logits"])


def check_export(path: Path, model: EmbBERT, examples: Examples) -> None:
    """Assert that the file, at the full window, agrees with PyTorch."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    logits = [
        session.run(None, {"input_ids": ids[None], "attention_mask": mask[None]})[0]
        for ids, mask in zip(examples.input_ids.numpy(), examples.attention_mask.numpy(), strict=True)
    ]
    np.testing.assert_allclose(np.concatenate(logits), predict(model, examples).numpy(), atol=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train EmbBERT on Snips and export it to ONNX.")
    parser.add_argument("data_folder", type=Path, help="holds train.tsv and valid.tsv")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, help="default: this script's folder")
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the order of summation, and so the result, depends on the thread count

    sentences, names = read_split(args.data_folder, "train")
    labels = sorted(set(names))
    specification = compress.train_tokenizer(sentences, vocab_size=VOCAB_SIZE, min_frequency=MIN_FREQUENCY)
    tokenizer = specification.compile()
    train, valid = (load_examples(args.data_folder, split, tokenizer, labels) for split in ("train", "valid"))
    model = EmbBERT(num_classes=len(labels), vocab_size=VOCAB_SIZE, window=WINDOW)
    fit(model, train, valid, tokenizer.get_vocab_size())

    args.output.mkdir(parents=True, exist_ok=True)
    export(model, args.output / "embbert.onnx")
    check_export(args.output / "embbert.onnx", model, valid)
    specification.save(args.output / "tokenizer.json", pretty=False)
    (args.output / "labels.txt").write_text("".join(f"{label}\n" for label in labels), encoding="utf-8")


if __name__ == "__main__":
    main()
