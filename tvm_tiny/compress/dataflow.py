"""Which torch functions make and use each tensor of one forward pass."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Call(NamedTuple):
    name: str  # without the underscore of an in-place form
    arguments: Sequence[Any]
    keywords: Mapping[str, Any]
    source: int | None  # the value of its first tensor
    result: int


class Dataflow(TorchFunctionMode):
    """Values are numbered, since a function that works in place gives one tensor a second value."""

    def __init__(self) -> None:
        super().__init__()
        self.producers: dict[int, Call] = {}
        self.users: defaultdict[int, list[Call]] = defaultdict(list)
        self._tensors: list[Tensor] = []  # kept alive, so that no id is used twice
        self._values: dict[int, int] = {}

    def value(self, tensor: Tensor) -> int:
        return self._values[id(tensor)] if id(tensor) in self._values else self._new_value(tensor)

    def _new_value(self, tensor: Tensor) -> int:
        self._values[id(tensor)] = len(self._tensors)
        self._tensors.append(tensor)
        return self._values[id(tensor)]

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        keywords = kwargs or {}
        sources = [self.value(tensor) for tensor in tensors_in([args, keywords])]
        result = func(*args, **keywords)
        for tensor in tensors_in(result):
            name = getattr(func, "__name__", "").strip("_")
            call = Call(name, args, keywords, sources[0] if sources else None, self._new_value(tensor))
            self.producers[call.result] = call
            for source in sources:
                self.users[source].append(call)
        return result


def tensors_in(item: object) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, list | tuple | Mapping):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from tensors_in(part)


def split_inputs(inputs: object) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Arguments and keywords, from a tensor, a tuple of them, or a dictionary by argument name."""
    if isinstance(inputs, Mapping):
        return (), dict(inputs)
    return (tuple(inputs) if isinstance(inputs, list | tuple) else (inputs,)), {}
