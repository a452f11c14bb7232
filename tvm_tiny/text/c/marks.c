/* ---- Stage: combining marks go into canonical order, and may be composed with their base ---- */

struct marks {
  struct table ranks;                     /* the order of each character's combining class; 0 for a base */
  struct packed firsts, seconds, results; /* sorted by second, then first */
  uint32_t pair_count;                    /* 0 to compose nothing */
};

static uint32_t mark_rank(const struct marks* marks, uint32_t item) {
  return item < 0x300 || item >= BREAK ? 0 : look_up(&marks->ranks, item);
}

/* The character that two compose to, or 0. */
static uint32_t composite(const struct marks* marks, uint32_t first, uint32_t second) {
  if (second < 0x300 || !marks->pair_count) return 0;
  if (first - 0x1100 < 19 && second - 0x1161 < 21) return 0xAC00 + ((first - 0x1100) * 21 + second - 0x1161) * 28;
  if (first - 0xAC00 < 19 * 21 * 28 && (first - 0xAC00) % 28 == 0 && second - 0x11A8 < 27) {
    return first + second - 0x11A7;
  }
  uint32_t low = 0, high = marks->pair_count;
  while (low < high) {
    const uint32_t middle = (low + high) / 2;
    const uint32_t its_first = element(&marks->firsts, middle), its_second = element(&marks->seconds, middle);
    if (its_second == second && its_first == first) return element(&marks->results, middle);
    if (its_second < second || (its_second == second && its_first < first)) low = middle + 1;
    else high = middle;
  }
  return 0;
}

struct marks_state {
  uint32_t ready; /* items at the front of the queue that are final */
};

static void order_marks(const struct marks* marks, struct marks_state* state, struct queue* in, struct queue* out) {
  while (in->front < in->back && has_room(out, 1)) {
    if (state->ready || *in->front >= BREAK) {
      *out->back++ = *in->front++;
      state->ready -= state->ready != 0;
      continue;
    }
    uint32_t *base = in->front, *end = base + 1;
    while (end < in->back && mark_rank(marks, *end)) ++end;
    if (end == in->back) return;
    for (uint32_t* next = base + 1; next < end; ++next) {
      const uint32_t mark = *next, rank = mark_rank(marks, mark);
      uint32_t* at = next;
      for (; at > base && mark_rank(marks, at[-1]) > rank; --at) *at = at[-1];
      *at = mark;
    }
    uint32_t* kept = base + 1;
    for (const uint32_t* next = kept; next < end; ++next) {
      const int blocked = mark_rank(marks, kept[-1]) == mark_rank(marks, *next);
      const uint32_t composed = blocked ? 0 : composite(marks, *base, *next);
      if (composed) *base = composed;
      else *kept++ = *next;
    }
    const uint32_t count = (uint32_t)(kept - base);
    const uint32_t with_next = count == 1 ? composite(marks, *base, *end) : 0;
    if (with_next) {
      in->front = end;
      *end = with_next;
    } else {
      in->front = end - count;
      for (uint32_t i = count; i > 0; --i) in->front[i - 1] = base[i - 1];
      state->ready = count;
    }
  }
}
