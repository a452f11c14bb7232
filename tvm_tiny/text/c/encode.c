/* ---- Encoding ---- */

static int is_utf8(const uint8_t* bytes, uint32_t length) {
  for (uint32_t at = 0, size; at < length; at += size) {
    size = utf8_length(bytes[at]);
    if (!size || size > length - at) return 0;
    for (uint32_t i = 1; i < size; ++i) {
      if (!utf8_continues(bytes[at], i, bytes[at + i])) return 0;
    }
  }
  return 1;
}

/* Returns the position reached. */
static uint32_t read_text(const uint8_t* bytes, uint32_t at, uint32_t length, struct queue* out) {
  while (at < length && has_room(out, 1)) {
    const uint32_t size = utf8_length(bytes[at]);
    uint32_t character = bytes[at++];
    if (size > 1) character &= 0x7Fu >> size;
    for (uint32_t i = 1; i < size; ++i) character = character << 6 | (bytes[at++] & 0x3Fu);
    *out->back++ = character;
  }
  return at;
}

/* Returns whether there is no more to do. */
static int take_words(struct queue* in, struct output* output) {
  while (in->front < in->back) {
    const uint32_t item = *in->front++;
    if (item < BREAK) {
      add_character(item, output);
    } else {
      end_word(output);
      begin_word();
      if (item >= TOKEN) put_id(output, item - TOKEN);
    }
    if (item == END || output->too_long || output->count > output->limit) return 1;
  }
  return 0;
}

/* Returns whether anything had been taken from the queue. */
static int move_to_start(struct queue* queue) {
  if (queue->front == queue->first) return 0;
  uint32_t* to = queue->first;
  for (const uint32_t* from = queue->front; from < queue->back; ++from) *to++ = *from;
  queue->front = queue->first;
  queue->back = to;
  return 1;
}

static void encode_text(const uint8_t* bytes, uint32_t length, struct output* output) {
  uint32_t* items = queue_items;
  for (uint32_t i = 0; i < QUEUE_COUNT; ++i) {
    queues[i].first = queues[i].front = queues[i].back = items;
    queues[i].limit = items += queue_sizes[i];
  }
  reset_stages();
  begin_word();
  for (uint32_t at = 0, ended = 0; !output->too_long;) {
    at = read_text(bytes, at, length, queues);
    if (at == length && !ended && has_room(queues, 1)) *queues[0].back++ = END, ended = 1;
    run_stages(output);
    if (take_words(&queues[QUEUE_COUNT - 1], output)) return;
    int moved = 0;
    for (uint32_t i = 0; i < QUEUE_COUNT; ++i) moved |= move_to_start(&queues[i]);
    if (!moved) output->too_long = 1; /* a stage must see further ahead than its queue holds */
  }
}

static void put_template(struct output* output, uint32_t start, uint32_t end) {
  for (uint32_t i = start; i < end; ++i) put_id(output, element(&template_ids, i));
}

#ifdef PADDED_LENGTH
/* Returns whether all of the padding fits. */
static int pad(struct output* output) {
  const uint32_t count = output->count, least = PADDED_LENGTH ? PADDED_LENGTH : count;
  const uint32_t wanted = (least + PADDED_MULTIPLE - 1) / PADDED_MULTIPLE * PADDED_MULTIPLE;
  while (output->count < wanted && output->count < output->limit) put_id(output, PADDING_ID);
  const uint32_t shift = PADS_LEFT ? output->count - count : 0;
  for (uint32_t i = output->count; shift && i > 0; --i) {
    output->ids[i - 1] = i > shift ? output->ids[i - 1 - shift] : PADDING_ID;
  }
  return output->count >= wanted;
}
#endif

int32_t tvmgen_NAME_encode(const char* text, uint32_t length, uint32_t options, int32_t* ids, uint32_t capacity,
                           uint32_t* count) {
  *count = 0;
  if (!is_utf8((const uint8_t*)text, length)) return TVMGEN_NAME_TOKENIZER_INVALID_UTF8;
  const int bare = (options & TVMGEN_NAME_TOKENIZER_NO_TEMPLATE) != 0;
  const uint32_t before = bare ? 0 : TEMPLATE_BEFORE, after = bare ? 0 : TEMPLATE_AFTER;
  if (capacity < before + after) return TVMGEN_NAME_TOKENIZER_OUTPUT_FULL;

  const uint32_t longest = options & TVMGEN_NAME_TOKENIZER_NO_TRUNCATION ? UINT32_MAX : TRUNCATED_LENGTH;
  struct output output = {ids, 0, (capacity < longest ? capacity : longest) - after, 0};
  put_template(&output, 0, before);
  encode_text((const uint8_t*)text, length, &output);
  if (output.too_long) return TVMGEN_NAME_TOKENIZER_WORD_TOO_LONG;
  int fits = output.count <= output.limit || capacity >= longest;
  if (output.count > output.limit) output.count = output.limit;
  output.limit = capacity;
  put_template(&output, before, before + after);
#ifdef PADDED_LENGTH
  if (!(options & TVMGEN_NAME_TOKENIZER_NO_PADDING) && !pad(&output)) fits = 0;
#endif
  *count = output.count;
  return fits ? 0 : TVMGEN_NAME_TOKENIZER_OUTPUT_FULL;
}
