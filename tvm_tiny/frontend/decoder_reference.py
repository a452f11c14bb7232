"""Each position's logits from the source of a decoder: ids [samples, 1, T] give [samples, 1, T, vocabulary]."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from .decoder_inputs import DecoderInputs, Input, logits_name
from .model import Reference
from .onnx_reference import as_reference, open_session

_Run = Callable[[np.ndarray], np.ndarray]  # from ids in the input's shape to logits
_SHORT, _LONG, _LEAST_CHANGE = 3, 32, 0.01  # two lengths of a text, and a relative error that is not rounding


def whole_sequences(run: _Run, ids: Input, samples: np.ndarray) -> list[np.ndarray]:
    """A fixed length is filled up with zeros, which a causal model cannot see."""

    def logits(tokens: np.ndarray) -> np.ndarray:
        length = ids.length or len(tokens)
        result = run(np.pad(tokens, (0, length - len(tokens))).astype(ids.dtype).reshape(ids.shape(length)))
        rows = result.reshape(-1, result.shape[-1])
        if len(rows) == length:
            return rows[: len(tokens)]
        if ids.length:
            raise InputError(
                f"The model gives logits only for position {length - 1}, so there is nothing to verify the others "
                "against. Export it with an open length, or with the logits of every position."
            )
        earlier = (run(tokens[:n].astype(ids.dtype).reshape(ids.shape(n))).reshape(1, -1) for n in range(1, length))
        return np.concatenate([*earlier, rows])

    return [np.stack([logits(sample.reshape(-1)) for sample in samples])[:, None].astype(np.float32)]


def run_whole(model: onnx.ModelProto, inputs: DecoderInputs, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    with as_reference():
        session, wanted = open_session(model), [logits_name(model)]

        def run(ids: np.ndarray) -> np.ndarray:
            return session.run(wanted, {inputs.ids.name: ids} | inputs.beside_ids(ids.size, 0))[0]

        return whole_sequences(run, inputs.ids, samples[0])


def check_length_is_unseen(reference: Reference, context: int) -> None:
    """What a model computes from its input's length became constants on import, so it is tried at two lengths."""
    ids, count = np.arange(min(context, _LONG))[None, None] % 2, min(context - 1, _SHORT)
    try:
        short, long = (reference.run([x])[0][..., :count, :] for x in (ids[..., :count], ids))
    except InputError:
        return  # compiling does not otherwise need a model that onnxruntime can run
    short, long = (np.where(np.isfinite(x), x, 0).astype(np.float64) for x in (short, long))
    if np.linalg.norm(short - long) > max(reference.tolerance, _LEAST_CHANGE) * np.linalg.norm(long):
        raise InputError(
            "The model's logits for a position change with the length of the text, so a cache would change the "
            "result. Take out what it computes from that length, or compile it without a context."
        )


def run_stepwise(model: onnx.ModelProto, inputs: DecoderInputs, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The outputs beside the logits are the next past, in order. A fixed past is masked where it is not yet filled."""
    fixed, length = inputs.past_length, samples[0].shape[-1]
    if fixed and (not inputs.masks or length > fixed + 1):
        raise InputError(
            f"The model's past has the fixed length {fixed}, so onnxruntime can step through {fixed + 1} tokens at "
            "most, and only with an attention mask. Export it with an open length for the past."
        )
    wanted = sorted((value.name for value in model.graph.output), key=lambda name: name != logits_name(model))
    with as_reference():
        session = open_session(model)
        return [np.stack([_steps(session, wanted, inputs, sample.reshape(-1)) for sample in samples[0]])[:, None]]


def _steps(session: Any, wanted: list[str], inputs: DecoderInputs, tokens: np.ndarray) -> np.ndarray:
    fixed, rows = inputs.past_length, []
    pasts = {x.name: np.zeros(x.shape(fixed or 0), x.dtype) for x in inputs.pasts}
    for position, token in enumerate(tokens):
        feed = inputs.beside_ids(1, fixed or position, position) | pasts
        for mask in inputs.masks if fixed else ():
            feed[mask.name].reshape(-1)[: -position - 1] = 0
        feed[inputs.ids.name] = np.full(inputs.ids.shape(1), token, inputs.ids.dtype)
        logits, *presents = session.run(wanted, feed)
        rows.append(logits.reshape(-1).astype(np.float32))
        for past, present in zip(inputs.pasts, presents, strict=False):
            newest = np.take(present, [-1], past.axis)
            joined = np.concatenate([pasts[past.name], newest], past.axis)
            is_whole = not fixed and present.shape[past.axis] > 1  # and perhaps without the oldest positions
            pasts[past.name] = present if is_whole else np.delete(joined, 0, past.axis) if fixed else joined
    return np.stack(rows)
