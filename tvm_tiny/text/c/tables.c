/* ---- Tables ---- */

/* Numbers of up to 25 bits, lowest bit first, and three spare bytes. */
struct packed {
  const uint8_t* bytes;
  uint32_t bits;
};

static uint32_t element(const struct packed* array, uint32_t index) {
  const uint32_t bit = index * array->bits;
  const uint8_t* at = array->bytes + bit / 8;
  const uint32_t word = at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
  return word >> (bit % 8) & (((uint32_t)1 << array->bits) - 1);
}

/* A function from numbers to numbers. The first keys are listed in `head`, and the rest lie in runs.
 * A run's value is twice that of its first key, plus 1 if it rises with the key. */
struct table {
  struct packed head, starts, values;
  uint32_t head_count, run_count;
};

static uint32_t look_up(const struct table* table, uint32_t key) {
  if (key < table->head_count) return element(&table->head, key);
  uint32_t low = 0, high = table->run_count;
  while (high - low > 1) {
    const uint32_t middle = (low + high) / 2;
    if (element(&table->starts, middle) <= key) low = middle;
    else high = middle;
  }
  const uint32_t value = element(&table->values, low);
  return value / 2 + (value % 2 ? key - element(&table->starts, low) : 0);
}

/* Strings end to end. String i starts at blocks[i / 16] + offsets[i]. */
struct strings {
  const uint8_t* bytes;
  struct packed blocks, offsets;
};

static const uint8_t* string_at(const struct strings* strings, uint32_t index) {
  return strings->bytes + element(&strings->blocks, index / 16) + element(&strings->offsets, index);
}

/* ---- UTF-8 ---- */

/* The length of the character that starts with `first`, or 0 if none does. */
static uint32_t utf8_length(uint32_t first) {
  return first < 0x80 ? 1 : first < 0xC2 ? 0 : first < 0xE0 ? 2 : first < 0xF0 ? 3 : first < 0xF5 ? 4 : 0;
}

/* Whether `byte` may stand at `index` in that character: no long forms, no surrogates, nothing above U+10FFFF. */
static int utf8_continues(uint32_t first, uint32_t index, uint32_t byte) {
  if (index > 1) return byte >= 0x80 && byte <= 0xBF;
  return byte >= (first == 0xE0 ? 0xA0u : first == 0xF0 ? 0x90u : 0x80u) &&
         byte <= (first == 0xED ? 0x9Fu : first == 0xF4 ? 0x8Fu : 0xBFu);
}

static uint32_t utf8_write(uint32_t character, uint8_t* bytes) {
  const uint32_t length = character < 0x80 ? 1 : character < 0x800 ? 2 : character < 0x10000 ? 3 : 4;
  for (uint32_t i = length - 1; i > 0; --i, character >>= 6) bytes[i] = (uint8_t)(0x80 | (character & 0x3F));
  bytes[0] = (uint8_t)(length == 1 ? character : 0xF00u >> length | character);
  return length;
}

/* ---- Queues ----
 * Text flows through a row of stages, each with a short queue before it. A stage takes what it can decide and has
 * room for, and leaves the rest for its next turn. An item is a code point or one of these boundaries. */

enum { BREAK = 0x110000, END, TOKEN /* plus the id of an added token */ };

struct queue {
  uint32_t *first, *front, *back, *limit; /* the items lie from front to back */
};

static inline int has_room(const struct queue* queue, uint32_t count) {
  return (uint32_t)(queue->limit - queue->back) >= count;
}

/* The ids so far. `count` may pass `limit`, but nothing is written there. */
struct output {
  int32_t* ids;
  uint32_t count, limit;
  int too_long;
};

static void put_id(struct output* output, uint32_t id) {
  if (output->count < output->limit) output->ids[output->count] = (int32_t)id;
  ++output->count;
}
