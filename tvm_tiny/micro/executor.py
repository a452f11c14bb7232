"""microTVM's AOT executor."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import tvm

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Tensor
from tvm_tiny.samples.arrays import read_samples

from .device import Device


class AotModule:
    """Runs one sample at a time. A tensor's key is its index, its name in the model, or its name in C.

    Inputs and outputs are TVM tensors that stay the same objects from run to run. Inputs start as zeros.
    """

    def __init__(self, module: Device) -> None:
        if not isinstance(module, Device):
            raise InputError("An executor needs a session's model. Use AotModule(session.create_aot_executor()).")
        if module.description.context:
            raise InputError("The model is a decoder, which an executor cannot run. Use Module.run or Module.generate.")
        self._device, self._model = module, module.description
        self._inputs = [tvm.runtime.tensor(np.zeros(x.shape, x.dtype)) for x in self._model.inputs]
        self._outputs = [tvm.runtime.tensor(np.zeros(y.shape, y.dtype)) for y in self._model.outputs]
        self._has_run = False

    def set_input(self, key: int | str | None = None, value: object = None, **params: object) -> None:
        self._set([*([] if key is None else [(key, value)]), *params.items()])

    def run(self, /, **input_dict: object) -> None:
        self._has_run = False
        self._set(input_dict.items())
        results = self._device.run([tensor.numpy()[np.newaxis] for tensor in self._inputs], 1)
        for tensor, array in zip(self._outputs, results.outputs, strict=True):
            tensor.copyfrom(array[0, ...])
        self._has_run = True

    def get_input(self, index: int | str, out: Any = None) -> Any:
        return _copied(self._inputs[_find(index, self._model.inputs, "input")], out)

    def get_output(self, index: int | str, out: Any = None) -> Any:
        tensor = self._outputs[_find(index, self._model.outputs, "output")]
        if not self._has_run:
            raise InputError("There is no output, because the model has not run or its last run failed. Call run().")
        return _copied(tensor, out)

    def get_num_inputs(self) -> int:
        return len(self._inputs)

    def get_num_outputs(self) -> int:
        return len(self._outputs)

    def get_input_index(self, name: str) -> int:
        return _find(name, self._model.inputs, "input")

    def get_input_name(self, index: int) -> str:
        return self._model.inputs[_find(index, self._model.inputs, "input")].name

    def get_input_info(self) -> tuple[dict[str, tuple[int, ...]], dict[str, str]]:
        """The shapes and the types, by name."""
        return {x.name: x.shape for x in self._model.inputs}, {x.name: x.dtype for x in self._model.inputs}

    def _set(self, values: Iterable[tuple[int | str, object]]) -> None:
        for key, value in values:
            index = _find(key, self._model.inputs, "input")
            tensor = self._model.inputs[index]
            given = value.numpy() if isinstance(value, tvm.runtime.Tensor) else value
            (samples,) = read_samples({tensor.name: given}, [tensor])
            if len(samples) != 1:
                raise InputError(f"Input {tensor.name!r} was given {len(samples)} samples. Give one for each run.")
            self._inputs[index].copyfrom(samples[0, ...])


def _find(key: object, tensors: tuple[Tensor, ...], side: str) -> int:
    # One tensor's name may be another's name in C; the model's own wins.
    spellings: dict[object, int] = {tensor.member: index for index, tensor in enumerate(tensors)}
    spellings |= {tensor.name: index for index, tensor in enumerate(tensors)}
    spellings |= {index: index for index in range(len(tensors))}
    if not isinstance(key, str | numbers.Integral) or key not in spellings:
        names = ", ".join(repr(tensor.name) for tensor in tensors)
        raise InputError(f"The model has no {side} {key!r}. Give an index below {len(tensors)}, or one of: {names}.")
    return spellings[key]


def _copied(tensor: Any, out: Any) -> Any:
    return tensor if out is None else tensor.copyto(out)
