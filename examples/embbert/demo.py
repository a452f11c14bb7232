"""Classifies sentences on an emulated Cortex-M7: those given as arguments, or a few of ours."""

import sys

from example import as_samples, compile_example, intents, read_lines


def main() -> None:
    sentences = sys.argv[1:] or read_lines("demo.txt")
    samples = as_samples(sentences)
    print("Compiling EmbBERT to int8 for Cortex-M7.\n", flush=True)
    module = compile_example("cortex-m7")
    print(f"{module.report}\n\nOn the emulated core:", flush=True)
    for sentence, intent in zip(sentences, intents(module.run(samples)), strict=True):
        print(f"  {intent:<22}{sentence}")
    print()
    module.verify(samples)


if __name__ == "__main__":
    main()
