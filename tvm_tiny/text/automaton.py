"""A regular expression as a deterministic automaton that finds the match a backtracking engine would."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import unicode
from .refusal import Unsupported
from .regex import AtStart, Before, Chain, Characters, Choice, Regex, Repeat, may_be_empty

_FROM_BOUNDARY, _FROM_ELSEWHERE, _FAILED = range(3)
_MOST_MOVES = 1 << 15
_MOST_NODES = 4096


@dataclass(frozen=True)
class Automaton:
    classes: tuple[int, ...]  # the characters of each; class 0 has none, and is the end of the text
    moves: tuple[tuple[int, ...], ...]  # [state][class]: twice the next state, plus 1 if a match may end before it

    def class_of_each_character(self) -> np.ndarray:
        result = np.zeros(unicode.CODE_POINTS, np.int32)
        for index, characters in enumerate(self.classes):
            result[unicode.members(characters)] = index
        return result

    def match_end(self, text: str, start: int) -> int | None:
        state, end = _FROM_ELSEWHERE if start else _FROM_BOUNDARY, None
        for at in range(start, len(text) + 1):
            kind = next((i for i, x in enumerate(self.classes) if at < len(text) and x >> ord(text[at]) & 1), 0)
            state, ends = divmod(self.moves[state][kind], 2)
            end = at if ends else end
            if state == _FAILED:
                break
        return end


def build_automaton(regex: Regex, name: str) -> Automaton:
    """A state is the list of places that the pattern may have reached, the most preferred first."""
    if may_be_empty(regex):
        raise Unsupported(f"{name}, which can match no text at all")
    graph = _Graph(name)
    entry = graph.add(regex, _Graph.ACCEPT)
    classes = _partition(list(dict.fromkeys(x.members for x in graph.tests if isinstance(x, Characters | Before))))
    passes = [_classes_that_pass(test, classes) for test in graph.tests]
    states: list[tuple[tuple[int, ...], bool]] = [((entry,), True), ((entry,), False), ((), False)]
    numbers = {state: number for number, state in enumerate(states)}
    moves = []
    for places, at_start in states:
        row = []
        for kind in range(len(classes)):
            reached, ends = [], False
            for node in graph.closure(places, kind, at_start, passes):
                if node == _Graph.ACCEPT:
                    ends = True
                    break
                reached += graph.successors[node]
            state = (tuple(dict.fromkeys(reached)), False)
            if numbers.setdefault(state, len(states)) == len(states):
                states.append(state)
            row.append(2 * numbers[state] + ends)
        moves.append(tuple(row))
        if len(states) * len(classes) > _MOST_MOVES:
            raise Unsupported(f"{name}, which is too complex")
    return Automaton(tuple(classes), tuple(moves))


def _partition(sets: list[int]) -> list[int]:
    classes = [unicode.EVERYTHING]
    for members in sets:
        classes = [part for whole in classes for part in (whole & members, whole & ~members) if part]
    return [0, *classes]


def _classes_that_pass(test: Regex | None, classes: list[int]) -> set[int]:
    if not isinstance(test, Characters | Before):
        return set(range(len(classes)))
    inside = {index for index, members in enumerate(classes) if members & test.members}
    return inside | ({0} if isinstance(test, Before) and test.or_end else set())


class _Graph:
    """The nondeterministic automaton. A node has a test, or none if it only branches."""

    ACCEPT = 0

    def __init__(self, name: str) -> None:
        self.name = name
        self.tests: list[Regex | None] = [None]
        self.successors: list[list[int]] = [[]]

    def node(self, test: Regex | None, successors: list[int]) -> int:
        if len(self.tests) == _MOST_NODES:
            raise Unsupported(f"{self.name}, which is too complex")
        self.tests.append(test)
        self.successors.append(successors)
        return len(self.tests) - 1

    def add(self, regex: Regex, then: int) -> int:
        match regex:
            case Chain(parts):
                for part in reversed(parts):
                    then = self.add(part, then)
                return then
            case Choice(options):
                return self.node(None, [self.add(option, then) for option in options])
            case Repeat(part, least, most, lazy):
                order, rest = -1 if lazy else 1, then
                if most is None:
                    rest = self.node(None, [])
                    self.successors[rest] += [self.add(part, rest), then][::order]
                for _ in range((most or 0) - least):
                    rest = self.node(None, [self.add(part, rest), then][::order])
                return self.add(Chain((part,) * least), rest)
        return self.node(regex, [then])

    def closure(self, places: tuple[int, ...], kind: int, at_start: bool, passes: list[set[int]]) -> Iterator[int]:
        """The nodes that take a character of this class, or accept before it, the most preferred first."""
        waiting, seen = list(reversed(places)), set()
        while waiting:
            node = waiting.pop()
            test = self.tests[node]
            if node in seen or kind not in passes[node] or (isinstance(test, AtStart) and not at_start):
                continue
            seen.add(node)
            if node == self.ACCEPT or isinstance(test, Characters):
                yield node
            else:
                waiting += reversed(self.successors[node])
