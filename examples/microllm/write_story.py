"""Writes a story on an emulated core, from text in to text out: python write_story.py --target cortex-m4"""

import argparse

from scoring import MODEL, compile_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompt", nargs="?", default="Once upon a time")
    parser.add_argument("--target", default="cortex-m7")
    parser.add_argument("--temperature", type=float, default=0.7)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    module = compile_model(MODEL, arguments.target)
    print(arguments.prompt, end="")
    for piece in module.generate(arguments.prompt, temperature=arguments.temperature, top_k=20, seed=arguments.seed):
        print(piece, end="", flush=True)
    report = module.report
    print(f"\n\n{arguments.target}: about {report.ram_bytes:,} bytes of RAM and {report.flash_bytes:,} of flash")


if __name__ == "__main__":
    main()
