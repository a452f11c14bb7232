"""The tables and queues of the stages, and the function that gives each its turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvm_tiny.interface.c_names import comment

from . import unicode
from .c_tables import Strings, Tables
from .stages import AddedTokens, Map, Marks, Prefix, Replace, Split, Stage

LOOKAHEAD = 64  # characters, unless the firmware's build says otherwise
_BATCH = 16  # characters that a stage without lookahead takes in one turn
_ASCII = 128
_DROP, _SURROUND, _SPLIT_HANGUL, _ROUND_TO_ODD, _ROUND_TO_EVEN, _SEQUENCE = range(0x110000, 0x110006)
_QUEUE_BYTES = 16 + 16  # its pointers, and at most this much state


@dataclass(frozen=True)
class _Call:
    part: str  # of the C, and the name of its struct
    function: str
    initialiser: str
    writes: int  # the room that it needs in the next queue
    holds: int = _BATCH  # items in its own queue
    looks_ahead: bool = False  # it holds LOOKAHEAD more
    has_state: bool = True


@dataclass(frozen=True)
class EmittedStages:
    parts: tuple[str, ...]
    text: str
    ram_bytes: int


def emit_stages(stages: Sequence[Stage], tables: Tables, strings: Strings) -> EmittedStages:
    calls, states, resets, turns = [], [], [], []
    for index, stage in enumerate(stages):
        name = f"stage{index}"
        tables.lines += ["", comment(stage.name)]
        call = _call(stage, name, tables, strings)
        tables.define(f"struct {call.part} {name}", call.initialiser)
        tables.nbytes += 16
        arguments = [f"&{name}", *[f"&{name}_state"] * call.has_state, f"&queues[{index}]", f"&queues[{index + 1}]"]
        arguments += ["output"] * isinstance(stage, AddedTokens)
        turns.append(f"  {call.function}({', '.join(arguments)}); {comment(stage.name)}\n")
        if call.has_state:
            states.append(f"static struct {call.part}_state {name}_state;\n")
            resets.append(f"  {name}_state = (struct {call.part}_state){{0}};\n")
        calls.append(call)
    # A queue holds what its reader waits for, and still has room for its writer.
    fixed = [a + b for a, b in zip([*(x.holds for x in calls), _BATCH], [1, *(x.writes for x in calls)], strict=True)]
    ahead = [*(call.looks_ahead for call in calls), False]
    sizes = ", ".join(f"{size}{' + LOOKAHEAD' * more}" for size, more in zip(fixed, ahead, strict=True))
    text = f"""#define QUEUE_COUNT {len(fixed)}
static const uint32_t queue_sizes[QUEUE_COUNT] = {{{sizes}}};
static uint32_t queue_items[{sum(fixed)} + {sum(ahead)} * LOOKAHEAD];
static struct queue queues[QUEUE_COUNT];
{"".join(states)}
static void reset_stages(void) {{
{"".join(resets)}}}

static void run_stages(struct output* output) {{
  (void)output;
{"".join(turns)}}}
"""
    ram_bytes = 4 * (sum(fixed) + sum(ahead) * LOOKAHEAD) + _QUEUE_BYTES * len(fixed)
    return EmittedStages(tuple(dict.fromkeys(call.part for call in calls)), text, ram_bytes)


def _call(stage: Stage, name: str, tables: Tables, strings: Strings) -> _Call:
    match stage:
        case AddedTokens():
            return _added_tokens(stage, name, tables, strings)
        case Map():
            return _map(stage, name, tables)
        case Marks():
            return _marks(stage, name, tables)
        case Prefix():
            flags = f"{stage.unless_there:d}, {stage.first_only:d}, {stage.joins:d}"
            initialiser = f"{{{_content(name, stage.content, tables)}, {flags}}}"
            return _Call("prefix", "add_prefix", initialiser, len(stage.content) + 1)
    return _pattern(stage, name, tables)


def _content(name: str, text: str, tables: Tables) -> str:
    return f"{tables.packed(f'{name}_content', list(map(ord, text)))}, {len(text)}"


def _added_tokens(stage: AddedTokens, name: str, tables: Tables, strings: Strings) -> _Call:
    tokens = sorted(stage.tokens, key=lambda token: token.text.encode())
    lexicon = strings.lexicon(tables, name, {token.text.encode(): token.id for token in tokens})
    flags = [token.strips_left + 2 * token.strips_right + 4 * token.single_word for token in tokens]
    kinds = np.zeros(unicode.CODE_POINTS, np.int32)
    kinds[[ord(token.text[0]) for token in tokens]] = 1
    if any(token.strips_left or token.strips_right for token in tokens):
        kinds[unicode.members(unicode.named_set("space"))] += 2
    if any(token.single_word for token in tokens):
        kinds[unicode.members(unicode.named_set("added_token_word"))] += 4
    holds_spaces = any(token.strips_left for token in tokens)
    initialiser = (
        f"{{{lexicon}, {tables.packed(f'{name}_flags', flags)}, {tables.table(f'{name}_kinds', kinds, listed=_ASCII)}, "
        f"{'LOOKAHEAD' if holds_spaces else 0}}}"
    )
    holds = max(_BATCH, *(len(token.text) + 1 for token in tokens))
    return _Call("added_tokens", "find_added_tokens", initialiser, 1, holds, holds_spaces)


def _map(stage: Map, name: str, tables: Tables) -> _Call:
    codes = np.arange(unicode.CODE_POINTS, dtype=np.int32)
    sequences: list[tuple[int, ...]] = []
    for code, result in sorted(stage.replaced.items()):
        # Among decompositions, single characters are so scattered that a run for each would cost more.
        if len(result) == 1 and not stage.splits_hangul:
            codes[code] = result[0]
        else:
            codes[code] = _SEQUENCE + len(sequences)
            sequences.append(result)
    for code, result in stage.replaced.items():  # most alphabets alternate capital and small letters
        if result == (code + 1,) and code + 1 not in stage.replaced and not stage.splits_hangul:
            codes[code : code + 2] = _ROUND_TO_EVEN if code % 2 else _ROUND_TO_ODD
    if stage.splits_hangul:
        codes[unicode.HANGUL.start : unicode.HANGUL.stop] = _SPLIT_HANGUL
    codes[unicode.members(stage.surrounded)] = _SURROUND
    codes[unicode.members(stage.dropped)] = _DROP
    longest = max([3, *map(len, sequences)])
    starts = tables.packed(f"{name}_starts", np.cumsum([0, *map(len, sequences)]))
    characters = tables.packed(f"{name}_characters", [x for sequence in sequences for x in sequence])
    initialiser = f"{{{tables.table(f'{name}_codes', codes, listed=_ASCII)}, {starts}, {characters}, {longest}}}"
    return _Call("map", "map_characters", initialiser, longest, has_state=False)


def _marks(stage: Marks, name: str, tables: Tables) -> _Call:
    ranks = {code: rank for code, (rank,) in unicode.named_map("combining_rank").items()}
    composed_of = unicode.named_map("composed_of") if stage.composes else {}
    results = sorted(composed_of, key=lambda code: composed_of[code][::-1])
    columns = {
        "firsts": [composed_of[code][0] for code in results],
        "seconds": [composed_of[code][1] for code in results],
        "results": results,
    }
    pairs = ", ".join(tables.packed(f"{name}_{column}", values) for column, values in columns.items())
    initialiser = f"{{{tables.sparse_table(f'{name}_ranks', ranks, listed=0)}, {pairs}, {len(results)}}}"
    return _Call("marks", "order_marks", initialiser, 1, holds=2, looks_ahead=True)


def _pattern(stage: Replace | Split, name: str, tables: Tables) -> _Call:
    automaton = stage.automaton
    content = stage.content if isinstance(stage, Replace) else ""
    keeps, breaks = _splitting(stage) if isinstance(stage, Split) else ([0, 1, 0], [[0] * 3] * 3)
    classes = tables.table(f"{name}_classes", automaton.class_of_each_character(), listed=_ASCII)
    moves = tables.packed(f"{name}_moves", np.ravel(automaton.moves))
    rules = f"{keeps}, {breaks}".replace("[", "{").replace("]", "}")
    initialiser = f"{{{classes}, {moves}, {len(automaton.classes)}, {_content(name, content, tables)}, {rules}}}"
    return _Call("pattern", "match_pattern", initialiser, len(content) + 2, holds=2, looks_ahead=True)


def _splitting(stage: Split) -> tuple[list[int], list[list[int]]]:
    """`keeps` and `breaks` of `struct pattern`, whose indices are nothing, a gap and a match."""
    gap, match = 1, 2
    delimiter, text = (gap, match) if stage.invert else (match, gap)
    joined = {
        "MergedWithPrevious": (text, delimiter),
        "MergedWithNext": (delimiter, text),
        "Contiguous": (match, match),
    }.get(stage.behaviour)
    keeps = [int(kind != delimiter or stage.behaviour != "Removed") for kind in range(3)]
    return keeps, [[int(a > 0 and (a, b) not in (joined, (gap, gap))) for b in range(3)] for a in range(3)]
