"""Puts a failed run into words: the cause, then the remedy."""

import signal
from pathlib import Path

from tvm_tiny.aot.c_generation import GenerationStatus
from tvm_tiny.interface.program import Status

from .protocol import ARENA, Description, Outcome, Verdict
from .toolchain import function_at

_REPORT_IT = "Unless the generated C was edited, this is a bug in tvm_tiny: please report it with the model."
_MAX_LOG_CHARACTERS = 3000

_STATUSES: dict[int, str] = {
    Status.INDEX_OUT_OF_RANGE: (
        "an index, such as a token id, is outside its table (INDEX_OUT_OF_RANGE). "
        "Check the sample's integer inputs, and that its tokenizer is the model's own."
    ),
    Status.MISALIGNED_BUFFER: (
        "an input or output buffer is misaligned (MISALIGNED_BUFFER). Align each as the model's header says."
    ),
    Status.CONTEXT_FULL: "the context is full (CONTEXT_FULL). Give fewer tokens, or compile with a larger context.",
    Status.BAD_TOKEN: "a token is outside the vocabulary (BAD_TOKEN). Check that the tokenizer is the model's own.",
    GenerationStatus.BAD_LOGITS: (
        "the model gave a logit that is NaN, or none above minus infinity (BAD_LOGITS). "
        "Check its weights, and verify it on these tokens."
    ),
}

# By bit of the Configurable Fault Status Register.
_FAULTS = {
    0: "a jump to memory that cannot be executed",
    8: "a jump to unmapped memory",
    9: "an access to unmapped memory",
    10: "an access to unmapped memory",
    16: "an undefined instruction",
    17: "a jump out of Thumb state",
    19: "a floating-point or vector instruction that the core lacks",
    24: "an unaligned access",
}


def explain_verdict(model: Description, verdict: Verdict, executable: Path | None) -> str:
    """For a failure that the server saw."""
    match verdict.outcome:
        case Outcome.BAD_STATUS:
            return _STATUSES.get(verdict.detail, f"the model returned status {verdict.detail}. {_REPORT_IT}")
        case Outcome.TOO_MANY_LAYERS:
            return f"the profiler holds {verdict.detail} layers and the model has more. Run it without profiling."
        case Outcome.WROTE_BEFORE:
            cause = f"the model wrote before the start of {_buffer_name(model, verdict.detail)}"
        case Outcome.WROTE_AFTER:
            cause = f"the model wrote past the end of {_buffer_name(model, verdict.detail)}"
        case Outcome.WROTE_INPUT:
            cause = f"the model changed {_buffer_name(model, verdict.detail)}"
        case Outcome.STACK_OVERFLOW:
            cause = "the model overflowed the stack"
        case Outcome.FAULT:
            fault = next((text for bit, text in _FAULTS.items() if verdict.detail >> bit & 1), "an exception")
            cause = f"the core faulted on {fault} at {verdict.fault_address:#x}"
            if executable:
                cause += f", in {function_at(executable, verdict.fault_address) or 'no known function'}"
        case _:
            cause = "the model overwrote the server's memory"
    return f"{cause}. {_REPORT_IT}"


def explain_ending(status: int | None, log: str) -> str:
    """For a process that ended before the server could give a verdict."""
    if status is not None and status < 0:
        cause = f"the model crashed ({signal.strsignal(-status)})"
    else:
        cause = f"the run ended early with exit status {status}"
    return f"{cause}. {_REPORT_IT}\n{log[:_MAX_LOG_CHARACTERS]}".strip()


def _buffer_name(model: Description, index: int) -> str:
    tensors = model.inputs + model.outputs
    if model.calls and index >= len(tensors):
        return "its cache, a pool or a buffer of text"
    if index == ARENA or index >= len(tensors):
        return "its arena"
    kind = "input" if index < len(model.inputs) else "output"
    return f"{kind} {tensors[index].name!r}"
