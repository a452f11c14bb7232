"""`tvm-tiny generate`."""

import sys
from typing import Annotated

import typer

from tvm_tiny import InputError, Module
from tvm_tiny.micro.channels import DEFAULT_BAUD_RATE

from .compile_options import loading_or_compiling
from .run import BaudRate, Port

_ENDINGS = {
    "end_of_text": "the end of the text",
    "max_tokens": "the limit of --max-tokens",
    "context_full": "a full context",
}


@loading_or_compiling
def generate_command(
    module: Module,
    prompt: Annotated[str | None, typer.Option(help="The text to continue. By default none: a new text.")] = None,
    prompt_ids: Annotated[str | None, typer.Option(help="In place of text, token ids such as 5,17,3.")] = None,
    max_tokens: Annotated[int | None, typer.Option(min=0, help="Generate no more than this many.")] = None,
    temperature: Annotated[
        float | None, typer.Option(help="0 is greedy. By default 0, or 1 with --top-k.", show_default=False)
    ] = None,
    top_k: Annotated[int | None, typer.Option(min=0, help="Draw among this many of the likeliest tokens.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    stop_tokens: Annotated[
        str | None, typer.Option(help='Ids that end the text, in place of the tokenizer\'s; "" for none.')
    ] = None,
    port: Port = None,
    baud_rate: BaudRate = DEFAULT_BAUD_RATE,
) -> None:
    """Print a prompt and what a decoder makes of it, token by token, from the emulated core or a board."""
    if prompt is not None and prompt_ids is not None:
        raise InputError("Give the prompt in one way: with --prompt, or with --prompt-ids.")
    start = (prompt or "") if prompt_ids is None else _parse_ids(prompt_ids, "--prompt-ids")
    with module.generate(
        start,
        max_tokens=max_tokens,
        temperature=temperature,
        top_k=top_k,
        seed=seed,
        stop_tokens=None if stop_tokens is None else _parse_ids(stop_tokens, "--stop-tokens"),
        port=port,
        baud_rate=baud_rate,
    ) as generation:
        _show(start if isinstance(start, str) else " ".join(map(str, generation.prompt_tokens)))
        try:
            for piece in generation:
                _show(piece if isinstance(piece, str) else f" {piece}")
        finally:
            _show("\n")
    count = len(generation.tokens)
    print(
        f"Stopped after {count} token{'s' * (count != 1)}, at {_ENDINGS[str(generation.stop_reason)]}.", file=sys.stderr
    )


def _parse_ids(text: str, flag: str) -> list[int]:
    try:
        return [int(word) for word in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"Cannot read {flag} {text!r}. Write token ids, such as 5,17,3.") from None


def _show(text: str) -> None:
    """A model can make any character: one that would command a terminal, or that the output's encoding lacks."""
    if sys.stdout.isatty():
        text = "".join("\ufffd" if (c < " " and c not in "\n\t") or "\x7f" <= c <= "\x9f" else c for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)
