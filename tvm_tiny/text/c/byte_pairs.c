/* ---- Byte-pair encoding: the pair of lowest rank merges, until none can ---- */

static struct {
  uint32_t count, pending; /* a unit waits, plus 1, until it is known whether it is the last */
  uint8_t continuing, after_unknown;
#if WHOLE_WORDS
  uint8_t whole;
  struct span span;
#endif
  symbol_t symbols[WORD_LIMIT], ranks[WORD_LIMIT]; /* a rank is that of a symbol and the next */
} word;

/* False only if no merge ever crosses from one unmerged symbol to the other. */
static int may_join(uint32_t left, uint32_t right) {
  const uint32_t bit = (uint32_t)((left * 0x10001u + right * 0x85EBCA6Bu) * 0x9E3779B1u) >> JOIN_SHIFT;
  return joins[bit / 8] >> (bit % 8) & 1;
}

/* MERGE_COUNT if the two do not merge. */
static symbol_t merge_rank(uint32_t left, uint32_t right) {
  uint32_t low = 0, high = MERGE_COUNT;
  while (low < high) {
    const uint32_t middle = (low + high) / 2, rank = element(&merges_by_pair, middle);
    uint32_t found = element(&merge_lefts, rank), wanted = left;
    if (found == wanted) found = element(&merge_rights, rank), wanted = right;
    if (found == wanted) return (symbol_t)rank;
    if (found < wanted) low = middle + 1;
    else high = middle;
  }
  return MERGE_COUNT;
}

static void merge_symbols(struct output* output) {
  symbol_t *symbols = word.symbols, *ranks = word.ranks;
  uint32_t count = word.count;
  for (uint32_t i = 0; i + 1 < count; ++i) ranks[i] = merge_rank(symbols[i], symbols[i + 1]);
  while (count > 1) {
    uint32_t best = 0;
    for (uint32_t i = 1; i + 1 < count; ++i) {
      if (ranks[i] < ranks[best]) best = i;
    }
    if (ranks[best] == MERGE_COUNT) break;
    symbols[best] = (symbol_t)look_up(&merge_results, ranks[best]);
    --count;
    for (uint32_t i = best + 1; i < count; ++i) symbols[i] = symbols[i + 1], ranks[i] = ranks[i + 1];
    if (best > 0) ranks[best - 1] = merge_rank(symbols[best - 1], symbols[best]);
    if (best + 1 < count) ranks[best] = merge_rank(symbols[best], symbols[best + 1]);
  }
  for (uint32_t i = 0; i < count; ++i) put_id(output, symbols[i]);
  word.count = 0;
}

/* A word is merged in parts, cut wherever no merge can cross, so few words need to fit the buffer. */
static void add_symbol(uint32_t symbol, struct output* output) {
  int may_cut = word.count > 0;
#if WHOLE_WORDS
  may_cut = may_cut && word.span.low == word.span.high;
#endif
  if (may_cut && !may_join(word.symbols[word.count - 1], symbol)) merge_symbols(output);
  if (word.count < WORD_LIMIT) word.symbols[word.count++] = (symbol_t)symbol;
  else output->too_long = 1;
  word.after_unknown = 0;
}

#if BYTE_FALLBACK
static void add_bytes(const uint8_t* bytes, const uint8_t* end, struct output* output) {
  for (; bytes < end; ++bytes) add_symbol(look_up(&byte_tokens, *bytes), output);
}
#endif

/* A unit is a character, or a byte in a byte-level vocabulary. */
static void add_pending_unit(int last, struct output* output) {
  const uint32_t unit = word.pending - 1;
  const uint32_t symbol = look_up(&alphabet, unit + (word.continuing ? PREFIXED : 0) + (last ? SUFFIXED : 0));
  if (symbol) {
    add_symbol(symbol - 1, output);
  } else {
#if BYTE_FALLBACK
    uint8_t bytes[4];
    if (word.continuing) add_bytes(string_at(&strings, PREFIX), string_at(&strings, PREFIX + 1), output);
    add_bytes(bytes, bytes + utf8_write(unit, bytes), output);
    if (last) add_bytes(string_at(&strings, SUFFIX), string_at(&strings, SUFFIX + 1), output);
#elif UNKNOWN_ID >= 0
    if (!(FUSE_UNKNOWN && word.after_unknown)) add_symbol(UNKNOWN_ID, output);
    word.after_unknown = 1;
#endif
  }
  word.continuing = 1;
}

static void begin_word(void) {
  word.count = word.pending = word.continuing = word.after_unknown = 0;
#if WHOLE_WORDS
  word.span.low = word.span.depth = word.whole = 0;
  word.span.high = words.count;
#endif
}

static void add_character(uint32_t character, struct output* output) {
  uint8_t bytes[4];
  const uint32_t length = utf8_write(character, bytes);
  for (uint32_t i = 0; i < length; ++i) {
#if WHOLE_WORDS
    word.whole = (uint8_t)narrow(&words, &word.span, bytes[i]);
#endif
    if (BYTE_LEVEL || i == 0) {
      if (word.pending) add_pending_unit(0, output);
      word.pending = 1 + (BYTE_LEVEL ? bytes[i] : character);
    }
  }
}

static void end_word(struct output* output) {
#if WHOLE_WORDS
  if (word.whole) {
    put_id(output, entry_id(&words, word.span.low));
    return;
  }
#endif
  if (word.pending) add_pending_unit(1, output);
  merge_symbols(output);
}
