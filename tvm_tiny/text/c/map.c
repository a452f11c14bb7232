/* ---- Stage: each character becomes none, one or several ---- */

/* What `codes` gives when it is not a code point. */
enum { DROP = 0x110000, SURROUND, SPLIT_HANGUL, ROUND_TO_ODD, ROUND_TO_EVEN, SEQUENCE /* plus its number */ };

struct map {
  struct table codes;
  struct packed starts, characters; /* of the sequences */
  uint32_t longest;
};

static void map_characters(const struct map* map, struct queue* in, struct queue* out) {
  while (in->front < in->back && has_room(out, map->longest)) {
    const uint32_t item = *in->front++;
    const uint32_t code = item < BREAK ? look_up(&map->codes, item) : item;
    if (item >= BREAK || code < DROP) {
      *out->back++ = code;
    } else if (code >= SEQUENCE) {
      const uint32_t end = element(&map->starts, code - SEQUENCE + 1);
      for (uint32_t i = element(&map->starts, code - SEQUENCE); i < end; ++i) {
        *out->back++ = element(&map->characters, i);
      }
    } else if (code == SURROUND) {
      *out->back++ = ' ';
      *out->back++ = item;
      *out->back++ = ' ';
    } else if (code == SPLIT_HANGUL) {
      const uint32_t syllable = item - 0xAC00;
      *out->back++ = 0x1100 + syllable / (21 * 28);
      *out->back++ = 0x1161 + syllable / 28 % 21;
      if (syllable % 28) *out->back++ = 0x11A7 + syllable % 28;
    } else if (code != DROP) {
      *out->back++ = code == ROUND_TO_ODD ? item | 1 : item + item % 2;
    }
  }
}
