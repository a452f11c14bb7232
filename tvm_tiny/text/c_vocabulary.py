"""The tables with which words become ids, and ids become text."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from . import unicode
from .c_tables import Strings, Tables
from .token_texts import Decoding, TokenText
from .vocabulary import BytePairs, WordPiece

WORD_LIMIT = 256  # symbols, unless the firmware's build says otherwise
_RECIPE_DEPTH = 12  # each level is a word of stack
_BITS_A_JOIN = 8
_FORM_BYTES = 24


def emit_word_piece(model: WordPiece, tables: Tables, strings: Strings) -> int:
    """Returns the bytes of RAM that a word takes."""
    entries = {token.encode(): token_id for token, token_id in model.tokens.items() if token}
    ordered, prefix = sorted(entries), model.prefix.encode()
    span = bisect_left(ordered, prefix), bisect_left(ordered, prefix + b"\xff"), len(prefix)
    tables.macros(UNKNOWN_ID=model.unknown_id, MOST_CHARACTERS=model.most_characters)
    tables.define("struct lexicon words", strings.lexicon(tables, "words", entries))
    tables.define("struct span continuations", "{{{}, {}, {}}}".format(*span))
    return 12 + 4 * min(model.most_characters, WORD_LIMIT)


def emit_byte_pairs(model: BytePairs, tables: Tables, strings: Strings) -> int:
    """Returns the bytes of RAM that a word takes."""
    pairs = list(model.merges) or [(0, 0)]  # the C never reads the filler
    by_pair = sorted(range(len(pairs)), key=pairs.__getitem__)
    for name, values in {"lefts": [x for x, _ in pairs], "rights": [x for _, x in pairs]}.items():
        tables.define(f"struct packed merge_{name}", tables.packed(f"merge_{name}_bytes", values))
    tables.define("struct packed merges_by_pair", tables.packed("merges_by_pair_bytes", by_pair))
    tables.define("struct table merge_results", tables.table("merge_results", list(model.merges.values()) or [0]))

    alphabet = model.alphabet()
    suffixed = unicode.CODE_POINTS * bool(model.suffix)
    prefixed = (unicode.CODE_POINTS + suffixed) * bool(model.prefix)
    keys = {unit + prefixed * inner + suffixed * last: x + 1 for (unit, inner, last), x in alphabet.items()}
    tables.define(
        "struct table alphabet", tables.sparse_table("alphabet", keys, listed=256 if model.byte_level else 128)
    )
    if model.byte_ids:
        tables.define("struct table byte_tokens", tables.table("byte_tokens", model.byte_ids))
        tables.macros(PREFIX=strings.add(model.prefix.encode()), SUFFIX=strings.add(model.suffix.encode()))
    if whole_words := model.whole_words():
        tables.define("struct lexicon words", strings.lexicon(tables, "words", whole_words))

    unmerged = {*alphabet.values(), *model.byte_ids} | ({model.unknown_id} if model.unknown_id is not None else set())
    joins, shift = _join_filter(model.merges, unmerged)
    tables.array("joins", joins)
    symbol_bytes = 2 if max(len(pairs), *model.tokens.values()) < 1 << 16 else 4
    tables.lines.append(f"typedef uint{8 * symbol_bytes}_t symbol_t;")
    tables.macros(
        MERGE_COUNT=len(model.merges),
        JOIN_SHIFT=shift,
        PREFIXED=prefixed,
        SUFFIXED=suffixed,
        BYTE_LEVEL=model.byte_level,
        BYTE_FALLBACK=bool(model.byte_ids),
        WHOLE_WORDS=bool(whole_words),
        UNKNOWN_ID=-1 if model.unknown_id is None else model.unknown_id,
        FUSE_UNKNOWN=model.fuses_unknown,
    )
    return 24 + 2 * symbol_bytes * WORD_LIMIT


def _join_filter(merges: Mapping[tuple[int, int], int], unmerged: set[int]) -> tuple[bytes, int]:
    """A bit for the hash of each pair of unmerged symbols between which some merge may join two tokens."""
    firsts: defaultdict[int, set[int]] = defaultdict(set, {x: {x} for x in unmerged})
    lasts: defaultdict[int, set[int]] = defaultdict(set, {x: {x} for x in unmerged})
    growing = True
    while growing:
        growing = False
        for (left, right), merged in merges.items():
            if not (firsts[left] <= firsts[merged] and lasts[right] <= lasts[merged]):
                firsts[merged] |= firsts[left]
                lasts[merged] |= lasts[right]
                growing = True
    joins = {(a, b) for left, right in merges for a in lasts[left] for b in firsts[right]}
    index_bits = max(8, (_BITS_A_JOIN * len(joins)).bit_length())
    bits = np.zeros(1 << index_bits, bool)
    bits[[(a * 0x10001 + b * 0x85EBCA6B) * 0x9E3779B1 % 2**32 >> (32 - index_bits) for a, b in joins]] = True
    return np.packbits(bits, bitorder="little").tobytes(), 32 - index_bits


def emit_texts(decoding: Decoding, model: WordPiece | BytePairs, tables: Tables, strings: Strings) -> None:
    """A token's text is a lead, then its body less some bytes at the start. Tokens alike in those share a form.

    A body is stored only if it is not the bodies of two tokens that merge into this one.
    """
    texts = dict(sorted(decoding.texts.items()))
    if isinstance(model, WordPiece):  # its lexicon has these strings anyway
        spelt = {token_id: token.encode() for token, token_id in model.tokens.items()}
        bodies = {token_id: spelt.get(token_id, text.first) for token_id, text in texts.items()}
        merges: Mapping[tuple[int, int], int] = {}
    else:
        bodies, merges = _bodies(texts, model.merges), model.merges
    ranks, depth = _ranks_that_spell(bodies, merges)
    first_string = 1 + (len(merges) if ranks else 0)
    recipes = np.zeros(max(texts) + 1, np.int32)
    for token_id, body in bodies.items():
        recipes[token_id] = 1 + ranks[token_id] if token_id in ranks else first_string + strings.add(body, token_id)
    forms: dict[tuple[tuple[bytes, int], tuple[bytes, int], bytes, bool, bool], int] = {}
    token_forms = np.zeros_like(recipes)
    for token_id, text in texts.items():
        form = (_edit(bodies[token_id], text.first), _edit(bodies[token_id], text.later), *text[2:])
        token_forms[token_id] = forms.setdefault(form, len(forms))
    rows = "".join(
        f"  {{{{{strings.add(first[0])}, {strings.add(later[0])}}}, {{{first[1]}, {later[1]}}}, "
        f"{strings.add(gap)}, {special:d}, {is_byte:d}}},\n"
        for first, later, gap, special, is_byte in forms
    )
    tables.lines.append(
        "struct form {\n"
        "  uint32_t lead[2], skip[2]; /* a string to write and bytes of the body to skip: at the start, and later */\n"
        "  uint32_t gap;              /* a string to write if another token follows */\n"
        "  uint8_t special, is_byte;\n"
        "};"
    )
    tables.define("struct form forms[]", f"{{\n{rows}}}")
    tables.nbytes += _FORM_BYTES * len(forms)
    tables.define("struct table token_forms", tables.table("token_forms", token_forms))
    tables.define("struct table recipes", tables.table("recipes", recipes))
    tables.macros(
        FIRST_STRING_RECIPE=first_string,
        RECIPE_DEPTH=depth,
        BYTE_RUNS=any(text.is_byte for text in texts.values()),
        STRIP_BYTE=ord(decoding.stripped),
        STRIP_COUNT=decoding.strip_count,
    )


def _bodies(texts: Mapping[int, TokenText], merges: Mapping[tuple[int, int], int]) -> dict[int, bytes]:
    """Whichever of a token's two texts more often joins as the tokens do."""
    choices = [{i: text.first for i, text in texts.items()}, {i: text.later for i, text in texts.items()}]
    return max(choices, key=lambda x: sum(x[left] + x[right] == x[merged] for (left, right), merged in merges.items()))


def _ranks_that_spell(bodies: Mapping[int, bytes], merges: Mapping[tuple[int, int], int]) -> tuple[dict[int, int], int]:
    """The rank of a merge for each token that has one, and the most halves that ever wait to be written."""
    ranks: dict[int, int] = {}
    depths: dict[int, int] = {}
    for rank, ((left, right), merged) in sorted(enumerate(merges.items()), key=lambda x: len(bodies[x[1][1]])):
        depth = max(1 + depths.get(left, 0), depths.get(right, 0))
        spells = bodies[left] and bodies[right] and bodies[left] + bodies[right] == bodies[merged]
        if spells and merged not in ranks and depth <= _RECIPE_DEPTH:
            ranks[merged], depths[merged] = rank, depth
    return ranks, max(depths.values(), default=0)


def _edit(body: bytes, text: bytes) -> tuple[bytes, int]:
    """The lead and the skip that make the text from the body."""
    skip = next(skip for skip in range(len(body) + 1) if text.endswith(body[skip:]))
    return text[: len(text) - len(body) + skip], skip
