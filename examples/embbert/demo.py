"""Classifies sentences on an emulated Cortex-M7: those given as arguments, or a few of ours."""

import sys

from example import compile_example, intents, read_lines

import tvm_tiny


def main() -> None:
    sentences = sys.argv[1:] or read_lines("demo.txt")
    print("Compiling EmbBERT to int8, and its tokenizer, for Cortex-M7.\n", flush=True)
    module = compile_example("cortex-m7", with_tokenizer=True)
    print(f"{module.report}\n\nSent as text, then tokenised and classified on the emulated core:", flush=True)
    for sentence, intent in zip(sentences, intents(module.run(sentences)), strict=True):
        print(f"  {intent:<22}{sentence}")
    print()
    module.verify(sentences)


if __name__ == "__main__":
    try:
        main()
    except tvm_tiny.InputError as error:
        sys.exit(f"error: {error}")
