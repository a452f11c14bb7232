"""Assembly that knows what it costs."""

from collections.abc import Iterator
from contextlib import contextmanager

from tvm_tiny.schedules.cores import Isa

from .assembly import Assembly


class CountingAssembly(Assembly):
    """Adds up the instructions that a call runs. Loops of other kinds must be written inside `repeated`."""

    def __init__(self, isa: Isa) -> None:
        super().__init__(isa)
        self.executed = 0.0
        self._times = 1.0

    def __call__(self, *lines: str) -> None:
        super().__call__(*lines)
        self.executed += self._times * sum(not line.startswith(("@", ".")) and not line.endswith(":") for line in lines)

    @contextmanager
    def repeated(self, times: float) -> Iterator[None]:
        outer, self._times = self._times, self._times * times
        yield
        self._times = outer

    @contextmanager
    def countdown(self, counter: str, expected: float = 1) -> Iterator[None]:
        with self.repeated(expected), super().countdown(counter):
            yield
