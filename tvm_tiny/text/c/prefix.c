/* ---- Stage: something goes before each piece of text ---- */

struct prefix {
  struct packed content;
  uint32_t content_length;
  uint8_t unless_there; /* not if the piece starts with it */
  uint8_t first_only;   /* not after an added token */
  uint8_t joins;        /* the pieces become one word again */
};

struct prefix_state {
  uint8_t inside, after_boundary;
};

static void add_prefix(const struct prefix* prefix, struct prefix_state* state, struct queue* in, struct queue* out) {
  while (in->front < in->back && has_room(out, prefix->content_length + 1)) {
    const uint32_t item = *in->front++;
    if (item >= BREAK) {
      state->after_boundary = 1;
    } else if (!state->inside && !(prefix->first_only && state->after_boundary) &&
               !(prefix->unless_there && item == element(&prefix->content, 0))) {
      for (uint32_t i = 0; i < prefix->content_length; ++i) *out->back++ = element(&prefix->content, i);
    }
    state->inside = item < BREAK;
    if (item != BREAK || !prefix->joins) *out->back++ = item;
  }
}
