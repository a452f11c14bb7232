"""How a text's tokens become the inputs of a model that is not a decoder: in C on the core, and as arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.c_types import stored_type
from tvm_tiny.interface.program import Tensor
from tvm_tiny.text import TokenizerFacts

# By the end of the input's name, in lower case. An exporter may add a prefix, and TFLite a suffix such as ":0".
_ROLES = {
    "mask": r"(attention|attn|input)_mask|^masks?",
    "types": r"(token_type|type|segment)_ids|^segments?",
    "positions": r"position_ids|^positions?",
    "ids": r"(input|token|word)_ids|^ids|^tokens?",
}
_NAMES = "input_ids, and optionally attention_mask, token_type_ids and position_ids"


@dataclass(frozen=True)
class TextInputs:
    tensors: tuple[Tensor, ...]
    roles: tuple[str, ...]
    window: int  # tokens
    pad_id: int
    pads_left: bool

    def c_function(self, addresses: Sequence[str]) -> list[str]:
        """Lines that define `fill_inputs`, given each input's address in C."""
        values = {"ids": f"is_text ? tokens[at] : {self.pad_id}", "mask": "is_text", "types": "0"}
        values["positions"] = "is_text ? at : 0" if self.pads_left else "i"
        return [
            "static void fill_inputs(const int32_t *tokens, uint32_t count) {",
            f"  for (uint32_t i = 0; i < {self.window}; ++i) {{",
            f"    const uint32_t at = {f'i - ({self.window} - count)' if self.pads_left else 'i'};",
            "    const bool is_text = at < count;",
            *(
                f"    (({stored_type(t.dtype)} *)(void *){address})[i] = ({stored_type(t.dtype)})({values[role]});"
                for t, role, address in zip(self.tensors, self.roles, addresses, strict=True)
            ),
            "  }",
            "}",
        ]

    def as_arrays(self, tokens: np.ndarray) -> tuple[np.ndarray, ...]:
        """One sample, with its axis."""
        spare = self.window - len(tokens)
        padding = (spare, 0) if self.pads_left else (0, spare)
        values = {
            "ids": np.pad(tokens, padding, constant_values=self.pad_id),
            "mask": np.pad(np.ones_like(tokens), padding),
            "types": np.zeros(self.window),
            "positions": np.pad(np.arange(len(tokens)), padding) if self.pads_left else np.arange(self.window),
        }
        pairs = zip(self.tensors, self.roles, strict=True)
        return tuple(values[role].astype(t.dtype).reshape(1, *t.shape) for t, role in pairs)


def text_inputs(tensors: Sequence[Tensor], tokenizer: TokenizerFacts) -> TextInputs:
    """Raises InputError, with the reason, if a text does not determine every input."""
    roles = [_role(tensor) for tensor in tensors]
    unnamed = [index for index, role in enumerate(roles) if role is None]
    if "ids" not in roles and len(unnamed) == 1:
        roles[unnamed[0]] = "ids"
    if "ids" not in roles or None in roles or len(set(roles)) < len(roles):
        raise _refusal(f"its inputs are {', '.join(repr(t.name) for t in tensors) or 'none'}, not {_NAMES}")
    ids = tensors[roles.index("ids")]
    window = ids.shape[-1] if ids.shape else 0
    largest = {"ids": tokenizer.vocab_size - 1, "positions": window - 1}
    for tensor, role in zip(tensors, roles, strict=True):
        if not window or tensor.shape[-1:] != (window,) or np.prod(tensor.shape) != window:
            raise _refusal(f"its input {tensor.name!r} has shape {list(tensor.shape)}, which is not one row of tokens")
        if not _holds(tensor, largest.get(str(role))):
            raise _refusal(f"its input {tensor.name!r} is {tensor.dtype}, which cannot hold the tokenizer's {role}")
    pad_id = next((token for token in (tokenizer.pad_id, tokenizer.end_id) if token is not None), None)
    if pad_id is None and "mask" not in roles:
        raise _refusal("it has no attention mask, and the tokenizer has no padding token")
    return TextInputs(tuple(tensors), tuple(map(str, roles)), window, pad_id or 0, tokenizer.pads_left)


def _role(tensor: Tensor) -> str | None:
    name = re.sub(r"[:.]\d+$", "", tensor.name.lower())
    return next((role for role, ending in _ROLES.items() if re.search(f"({ending})$", name)), None)


def _holds(tensor: Tensor, largest: int | None) -> bool:
    """Without `largest`, it holds only 0 and 1."""
    dtype = np.dtype(tensor.dtype)
    if tensor.scale is not None:
        return False
    if dtype.kind in "iu":
        return (largest or 1) <= np.iinfo(dtype).max
    return largest is None and dtype.name in ("bool", "float32", "float64")


def _refusal(reason: str) -> InputError:
    return InputError(f"The model cannot be run on text: {reason}. Give it arrays, or export it again.")
