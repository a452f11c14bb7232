/* ---- Finding tokens by their spelling ---- */

struct lexicon {
  const struct strings* strings;
  const struct table* ids; /* of each string */
  struct packed sorted;    /* the strings of this lexicon, in byte order */
  uint32_t count;
};

/* The entries that start with the `depth` bytes read so far. */
struct span {
  uint32_t low, high, depth;
};

/* An entry's byte at `depth`, plus 1; or 0 if it ends there. */
static uint32_t entry_byte(const struct lexicon* lexicon, uint32_t entry, uint32_t depth) {
  const uint32_t string = element(&lexicon->sorted, entry);
  const uint8_t* at = string_at(lexicon->strings, string) + depth;
  return at < string_at(lexicon->strings, string + 1) ? *at + 1u : 0;
}

static uint32_t first_entry_above(const struct lexicon* lexicon, const struct span* span, uint32_t bound) {
  uint32_t low = span->low, high = span->high;
  while (low < high) {
    const uint32_t middle = (low + high) / 2;
    if (entry_byte(lexicon, middle, span->depth) > bound) high = middle;
    else low = middle + 1;
  }
  return low;
}

/* Reads one more byte. Returns whether the entry at span->low is spelt by exactly the bytes so far. */
static int narrow(const struct lexicon* lexicon, struct span* span, uint32_t byte) {
  span->low = first_entry_above(lexicon, span, byte);
  span->high = first_entry_above(lexicon, span, byte + 1);
  ++span->depth;
  return span->low < span->high && entry_byte(lexicon, span->low, span->depth) == 0;
}

static uint32_t entry_id(const struct lexicon* lexicon, uint32_t entry) {
  return look_up(lexicon->ids, element(&lexicon->sorted, entry));
}
