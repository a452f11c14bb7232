/* Usage: fuzz SEED ROUNDS. Every buffer is allocated at its exact size, so that a sanitiser sees any stray access. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tvmgen_default_tokenizer.h"

#define T(name) TVMGEN_DEFAULT_TOKENIZER_##name
#define CHECK(claim) \
  if (!(claim)) printf("round %lu, line %d: %s\n", round_number, __LINE__, #claim), exit(1)
#define MOST_BYTES 4096
#define MOST_IDS (16 * MOST_BYTES)

static const char* const fragments[] = {
    " ", " ", " ", "\n", "\t", "the", "The", "cat", "a", "'s", "'ll", "12", "!", "#", "_", "\xC3\xA9", "\xC4\xB0",
    "\xCC\x81", "\xCC\xA3", "\xE1\x84\x80", "\xE1\x85\xA1", "\xED\x95\x9C", "\xE4\xBD\xA0", "\xEF\xB7\xBA",
    "\xE2\x96\x81", "\xE3\x80\x80", "\xF0\x9F\x98\x80", "\xF4\x8F\xBF\xBF", "[SEP]", "[SE", "<s>", "</s>", "<mask>",
    "<\xC3\xA9>", "<|endoftext|>", "hat"};
static uint64_t state;
static unsigned long round_number, seen[4];

static uint32_t below(uint32_t bound) {
  state = state * 6364136223846793005u + 1442695040888963407u;
  return (uint32_t)(state >> 33) % bound;
}

static void* copy_of(const void* data, size_t bytes) { return memcpy(malloc(bytes), data, bytes); }

/* By value, where the tokenizer goes by ranges of bytes. */
static int is_valid(const void* data, uint32_t length) {
  static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
  const uint8_t* text = data;
  for (uint32_t at = 0; at < length;) {
    uint32_t size = 0;
    while (size < 8 && text[at] << size & 0x80) ++size;
    if (size == 1 || size > 4 || size > length - at) return 0;
    uint32_t value = text[at++] & 0x7Fu >> size;
    for (uint32_t i = 1; i < size; ++i) {
      if (text[at] >> 6 != 2) return 0;
      value = value << 6 | (text[at++] & 0x3F);
    }
    if (value < least[size] || value > 0x10FFFF || value >> 11 == 0xD800 >> 11) return 0;
  }
  return 1;
}

static uint32_t make_text(char* text) {
  uint32_t length = 0;
  for (uint32_t parts = below(24); parts > 0; --parts) {
    const char* fragment = fragments[below(sizeof fragments / sizeof *fragments)];
    for (uint32_t times = below(40) ? 1 : below(400); times > 0 && length + strlen(fragment) <= MOST_BYTES; --times) {
      memcpy(text + length, fragment, strlen(fragment));
      length += strlen(fragment);
    }
  }
  for (uint32_t changes = below(3) ? 0 : 1 + below(3); changes > 0 && length; --changes) {
    text[below(length)] = (char)below(256);
  }
  return below(8) ? length : below(length + 1);
}

static void check_encoding(void) {
  static char made[MOST_BYTES];
  static int32_t all[MOST_IDS];
  const uint32_t length = make_text(made), options = below(8), capacity = below(32);
  char* text = copy_of(made, length);
  uint32_t total = 99, count = 99;
  const int32_t status = tvmgen_default_encode(text, length, options, all, MOST_IDS, &total);
  CHECK((status == T(INVALID_UTF8)) == !is_valid(text, length));
  CHECK(status == 0 || (total == 0 && (status == T(INVALID_UTF8) || status == T(WORD_TOO_LONG))));
  for (uint32_t i = 0; i < total; ++i) CHECK(all[i] >= 0 && all[i] < T(VOCAB_SIZE));

  int32_t* ids = malloc(capacity * sizeof *ids);
  const int32_t cut = tvmgen_default_encode(text, length, options, ids, capacity, &count);
  CHECK(count <= capacity);
  if (status == 0) {
    CHECK(cut == (total > capacity ? T(OUTPUT_FULL) : 0));
    const int plain = options & T(NO_TEMPLATE) && options & T(NO_PADDING);
    if (cut == 0 || plain) CHECK(count == (cut ? capacity : total) && !memcmp(ids, all, count * sizeof *ids));
  }
  ++seen[status ? status - T(INVALID_UTF8) : cut ? 2 : 3];
  free(ids);
  free(text);
}

static void check_decoding(void) {
  static char all[16 * T(PIECE_BYTES)];
  const uint32_t count = below(16), options = below(2) * T(KEEP_SPECIAL), capacity = below(24);
  int32_t* ids = malloc(count * sizeof *ids);
  int all_known = 1;
  for (uint32_t i = 0; i < count; ++i) {
    const int32_t strays[] = {-1, T(VOCAB_SIZE), INT32_MIN, INT32_MAX};
    ids[i] = below(64) ? (int32_t)below(below(2) || T(VOCAB_SIZE) < 260 ? T(VOCAB_SIZE) : 260) : strays[below(4)];
    all_known &= ids[i] >= 0 && ids[i] < T(VOCAB_SIZE);
  }
  uint32_t total, length;
  CHECK(tvmgen_default_decode(ids, count, options, all, sizeof all, &total) == (all_known ? 0 : T(UNKNOWN_ID)));
  CHECK(all[total] == 0 && is_valid(all, total));

  char *text = malloc(capacity), *piece = malloc(T(PIECE_BYTES));
  const int32_t cut = tvmgen_default_decode(ids, count, options, text, capacity, &length);
  CHECK(!all_known || cut == (total >= capacity ? T(OUTPUT_FULL) : 0));
  CHECK(length <= total && !memcmp(text, all, length) && is_valid(text, length) && (!capacity || !text[length]));

  struct tvmgen_default_text_stream stream;
  tvmgen_default_decode_begin(&stream, options);
  const int whole = all_known && !memchr(all, 0xEF, total); /* no U+FFFD, which a stream may place differently */
  uint32_t at = 0;
  for (uint32_t i = 0; i <= count; ++i) {
    const char* written = text;
    int32_t status = i < count ? tvmgen_default_decode_next(&stream, ids[i], text, capacity, &length)
                               : tvmgen_default_decode_end(&stream, text, capacity, &length);
    if (status == T(OUTPUT_FULL)) {
      CHECK(length == 0);
      written = piece;
      status = i < count ? tvmgen_default_decode_next(&stream, ids[i], piece, T(PIECE_BYTES), &length)
                         : tvmgen_default_decode_end(&stream, piece, T(PIECE_BYTES), &length);
    }
    CHECK((status == 0 || (status == T(UNKNOWN_ID) && !all_known)) && is_valid(written, length));
    CHECK(!whole || (at + length <= total && !memcmp(all + at, written, length)));
    at += length;
  }
  CHECK(!whole || at == total);
  free(piece);
  free(text);
  free(ids);
}

int main(int count, char** arguments) {
  if (count != 3) return 2;
  state = strtoul(arguments[1], 0, 10);
  for (const unsigned long rounds = strtoul(arguments[2], 0, 10); round_number < rounds; ++round_number) {
    check_encoding();
    check_decoding();
  }
  printf("%lu invalid, %lu too long, %lu cut, %lu whole\n", seen[0], seen[1], seen[2], seen[3]);
  return 0;
}
