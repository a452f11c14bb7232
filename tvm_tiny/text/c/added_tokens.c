/* ---- Stage: added tokens, leftmost and longest first ---- */

enum { STARTS_TOKEN = 1, IS_SPACE = 2, IS_WORD = 4 };
enum { STRIPS_LEFT = 1, STRIPS_RIGHT = 2, SINGLE_WORD = 4 };

struct added_tokens {
  struct lexicon lexicon;
  struct packed flags; /* of each entry */
  struct table kinds;  /* of each character */
  uint32_t most_held;  /* spaces to hold back, in case a token that strips them follows */
};

struct added_tokens_state {
  uint32_t held;
  uint8_t spilt, stripping, after_word;
};

/* The length in items of the longest token at `at`, 0 for none, or -1 if the queue does not show it yet. */
static int longest_token(const struct lexicon* lexicon, const uint32_t* at, const uint32_t* back, uint32_t* entry) {
  struct span span = {0, lexicon->count, 0};
  int length = 0;
  for (int i = 0; span.low < span.high; ++i) {
    if (at + i == back) return -1;
    if (at[i] >= BREAK) break;
    uint8_t bytes[4];
    const uint32_t count = utf8_write(at[i], bytes);
    for (uint32_t k = 0; k < count; ++k) {
      if (narrow(lexicon, &span, bytes[k])) length = i + 1, *entry = span.low;
    }
  }
  return length;
}

static void find_added_tokens(const struct added_tokens* tokens, struct added_tokens_state* state, struct queue* in,
                              struct queue* out, struct output* output) {
  while (in->front + state->held < in->back && has_room(out, 1)) {
    uint32_t* at = in->front + state->held;
    const uint32_t kind = *at < BREAK ? look_up(&tokens->kinds, *at) : 0;
    if (state->stripping && kind & IS_SPACE) {
      ++in->front;
      state->after_word = 0;
      continue;
    }
    state->stripping = 0;
    uint32_t entry = 0;
    const int length = kind & STARTS_TOKEN ? longest_token(&tokens->lexicon, at, in->back, &entry) : 0;
    if (length < 0) return;
    const uint32_t flags = length ? element(&tokens->flags, entry) : 0;
    const int inside_word = flags & SINGLE_WORD &&
                            (state->after_word || (at[length] < BREAK && look_up(&tokens->kinds, at[length]) & IS_WORD));
    if (length && !inside_word) {
      if (state->held && !(flags & STRIPS_LEFT)) {
        *out->back++ = *in->front++;
        --state->held;
        continue;
      }
      if (state->spilt && flags & STRIPS_LEFT) output->too_long = 1;
      *out->back++ = TOKEN + entry_id(&tokens->lexicon, entry);
      in->front = at + length;
      state->held = state->spilt = 0;
      state->stripping = (flags & STRIPS_RIGHT) != 0;
      state->after_word = (look_up(&tokens->kinds, at[length - 1]) & IS_WORD) != 0;
    } else if (kind & IS_SPACE) {
      if (state->held < tokens->most_held) ++state->held;
      else *out->back++ = *in->front++, state->spilt = 1;
      state->after_word = 0;
    } else {
      *out->back++ = *in->front++;
      if (state->held) --state->held;
      else state->spilt = 0, state->after_word = (kind & IS_WORD) != 0;
    }
  }
}
