"""Assembly that knows what it costs."""

from collections.abc import Iterator
from contextlib import contextmanager

from .assembly import Assembly
from .cores import Isa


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
    def countdown(self, counter: str, expected: float) -> Iterator[None]:
        """Like `loop`, for a count that the register already holds."""
        with self.repeated(expected):
            top = self.place(self.label())
            yield
            if self.isa is Isa.HELIUM and counter == "lr":
                self(f"le lr, {top}")
            else:
                self(f"subs {counter}, {counter}, #1", f"bne {top}")

    @contextmanager
    def loop(self, counter: str, count: int) -> Iterator[None]:
        outer = self._times
        with super().loop(counter, count):
            self._times *= count
            yield
        self._times = outer
