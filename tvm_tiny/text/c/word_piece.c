/* ---- WordPiece: the longest token that starts the word, then the longest that continues it, and so on ---- */

#define WORD_BYTES (4 * (MOST_CHARACTERS < WORD_LIMIT ? MOST_CHARACTERS : WORD_LIMIT))

static struct {
  uint32_t characters, length;
  uint8_t bytes[WORD_BYTES + 4];
} word;

static void begin_word(void) { word.characters = word.length = 0; }

static void add_character(uint32_t character, struct output* output) {
  (void)output;
  if (word.characters <= MOST_CHARACTERS) ++word.characters;
  if (word.length <= WORD_BYTES) word.length += utf8_write(character, word.bytes + word.length);
}

static void end_word(struct output* output) {
  const uint32_t before = output->count;
  int known = word.characters <= MOST_CHARACTERS;
  if (known && word.length > WORD_BYTES) {
    output->too_long = 1;
    return;
  }
  struct span span = {0, words.count, 0};
  for (uint32_t start = 0, end = 0; known && start < word.length; start = end, span = continuations) {
    uint32_t entry = 0;
    for (uint32_t i = start; i < word.length && span.low < span.high; ++i) {
      if (narrow(&words, &span, word.bytes[i])) end = i + 1, entry = span.low;
    }
    known = end > start;
    if (known) put_id(output, entry_id(&words, entry));
  }
  if (!known) {
    output->count = before;
    put_id(output, UNKNOWN_ID);
  }
}
