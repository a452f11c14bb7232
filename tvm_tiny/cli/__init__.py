"""The `tvm-tiny` command. Exit status: 0 done, 1 verification or a budget failed, 2 unusable input."""

import os
import sys

import typer

from tvm_tiny.errors import BudgetError, Error, VerificationError

from .compile import compile_command
from .generate import generate_command
from .micro import micro_app
from .run import run_command
from .search import search_command
from .tokenizer import tokenizer_command
from .train import train_command
from .verify import verify_command

app = typer.Typer(
    help="Compile neural networks to C for Cortex-M.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("compile")(compile_command)
app.command("verify")(verify_command)
app.command("run")(run_command)
app.command("generate")(generate_command)
app.command("tokenizer")(tokenizer_command)
app.command("train")(train_command)
app.command("search")(search_command)
app.add_typer(micro_app, name="micro")


def main() -> None:
    try:
        app()
    except (VerificationError, BudgetError) as error:
        _fail(str(error), 1)
    except Error as error:
        _fail(str(error), 2)
    except Exception as error:
        if os.environ.get("TVM_TINY_DEBUG"):
            raise
        reason = (str(error).strip().splitlines() or [""])[-1]
        _fail(
            f"tvm_tiny could not handle this input ({type(error).__name__}: {reason}). If the model is valid, "
            "this is a bug: set TVM_TINY_DEBUG=1 for the details, and report it.",
            2,
        )


def _fail(message: str, status: int) -> None:
    sys.stdout.flush()
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
