"""The `tvm-tiny` command. Exit status: 0 done, 1 verification or a budget failed, 2 unusable input."""

import sys
import traceback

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
        traceback.print_exception(error)
        _fail("tvm_tiny failed, for the reason above. Please report it with that traceback.", 2)


def _fail(message: str, status: int) -> None:
    sys.stdout.flush()
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
