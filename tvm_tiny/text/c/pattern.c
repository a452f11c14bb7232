/* ---- Stage: the matches of a pattern are replaced, or split the text ---- */

enum { NOTHING, GAP, MATCH }; /* what a character is part of */

struct pattern {
  struct table classes; /* of each character; class 0 is a boundary */
  /* [state][class]: twice the next state, plus 1 if a match may end before this character.
   * State 0 starts at a boundary, state 1 starts elsewhere, and state 2 can match no more. */
  struct packed moves;
  uint32_t class_count;
  struct packed content; /* written where a match starts */
  uint32_t content_length;
  uint8_t keeps[3];     /* whether a GAP or a MATCH is copied */
  uint8_t breaks[3][3]; /* whether a word ends between one and the next */
};

struct pattern_state {
  uint32_t state, scanned, matched; /* the last two count from the front of the queue */
  uint8_t previous, in_match;
};

static void match_pattern(const struct pattern* pattern, struct pattern_state* state, struct queue* in,
                          struct queue* out) {
  while (has_room(out, pattern->content_length + 2)) {
    if (state->matched) {
      if (pattern->keeps[MATCH]) *out->back++ = *in->front;
      ++in->front, --state->matched, --state->scanned;
      continue;
    }
    if (in->front + state->scanned == in->back) return;
    const uint32_t item = in->front[state->scanned];
    if (item >= BREAK && !state->scanned && !state->in_match) {
      *out->back++ = *in->front++;
      state->state = 0;
      state->previous = NOTHING;
      continue;
    }
    const uint32_t kind = item < BREAK ? look_up(&pattern->classes, item) : 0;
    const uint32_t move = element(&pattern->moves, state->state * pattern->class_count + kind);
    if (move % 2) {
      if (!state->in_match) {
        if (pattern->breaks[state->previous][MATCH]) *out->back++ = BREAK;
        for (uint32_t i = 0; i < pattern->content_length; ++i) *out->back++ = element(&pattern->content, i);
        state->in_match = 1;
        state->previous = MATCH;
      }
      state->matched = state->scanned;
    }
    state->state = move / 2;
    ++state->scanned;
    if (state->state != 2) continue;
    if (!state->in_match) {
      if (pattern->breaks[state->previous][GAP]) *out->back++ = BREAK;
      if (pattern->keeps[GAP]) *out->back++ = *in->front;
      ++in->front;
      state->previous = GAP;
    }
    state->in_match = 0;
    state->state = 1;
    state->scanned = state->matched;
  }
}
