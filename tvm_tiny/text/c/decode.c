/* ---- Decoding ---- */

struct writer {
  struct tvmgen_NAME_text_stream stream;
  char* text;
  uint32_t length, capacity;
  uint8_t full, damaged;
};

static void write_character(struct writer* writer, const uint8_t* bytes, uint32_t count) {
#if STRIP_COUNT
  if (writer->stream.stripped < STRIP_COUNT && bytes[0] == STRIP_BYTE) {
    ++writer->stream.stripped;
    return;
  }
  writer->stream.stripped = STRIP_COUNT;
#endif
  if (count >= writer->capacity - writer->length) writer->full = 1;
  for (uint32_t i = 0; i < count && !writer->full; ++i) writer->text[writer->length++] = (char)bytes[i];
}

static void write_replacement(struct writer* writer) {
  static const uint8_t replacement[] = {0xEF, 0xBF, 0xBD};
  write_character(writer, replacement, 3);
  writer->damaged = 1;
}

static void give_up_held_bytes(struct writer* writer) {
  for (uint32_t i = 0; i < writer->stream.held_count && (BYTE_RUNS || i == 0); ++i) write_replacement(writer);
  writer->stream.held_count = 0;
}

static void write_byte(struct writer* writer, uint8_t byte) {
  struct tvmgen_NAME_text_stream* stream = &writer->stream;
  if (stream->held_count && !utf8_continues(stream->held[0], stream->held_count, byte)) give_up_held_bytes(writer);
  stream->held[stream->held_count++] = byte;
  const uint32_t length = utf8_length(stream->held[0]);
  if (length > stream->held_count) return;
  if (length) write_character(writer, stream->held, length);
  else write_replacement(writer);
  stream->held_count = 0;
}

/* Returns how many bytes are still to be skipped. */
static uint32_t write_string(struct writer* writer, uint32_t string, uint32_t skip) {
  const uint8_t* end = string_at(&strings, string + 1);
  for (const uint8_t* at = string_at(&strings, string); at < end; ++at) {
    if (skip) --skip;
    else write_byte(writer, *at);
  }
  return skip;
}

/* A recipe is 1 plus the rank of the merge whose halves spell the token, or FIRST_STRING_RECIPE plus its string. */
static void write_body(struct writer* writer, uint32_t id, uint32_t skip) {
#if FIRST_STRING_RECIPE > 1
  uint32_t waiting[RECIPE_DEPTH];
  for (uint32_t depth = 0;; id = waiting[--depth]) {
    uint32_t recipe;
    while ((recipe = look_up(&recipes, id)) < FIRST_STRING_RECIPE) {
      waiting[depth++] = element(&merge_rights, recipe - 1);
      id = element(&merge_lefts, recipe - 1);
    }
    skip = write_string(writer, recipe - FIRST_STRING_RECIPE, skip);
    if (!depth) return;
  }
#else
  write_string(writer, look_up(&recipes, id) - FIRST_STRING_RECIPE, skip);
#endif
}

static int is_token(int32_t id) {
  return id >= 0 && id < TVMGEN_NAME_TOKENIZER_VOCAB_SIZE && look_up(&recipes, (uint32_t)id);
}

/* A token's form, or none if it is left out. */
static const struct form* form_of(const struct writer* writer, int32_t id) {
  const struct form* form = &forms[look_up(&token_forms, (uint32_t)id)];
  return form->special && !writer->stream.keep_special ? 0 : form;
}

static void write_token(struct writer* writer, int32_t id) {
  const struct form* form = form_of(writer, id);
  if (!form) return;
  if (BYTE_RUNS && !form->is_byte) give_up_held_bytes(writer);
  const int later = writer->stream.gap != 0;
  if (later) write_string(writer, forms[writer->stream.gap - 1].gap, 0);
  write_string(writer, form->lead[later], 0);
  write_body(writer, (uint32_t)id, form->skip[later]);
  writer->stream.gap = (uint32_t)(form - forms) + 1;
}

static void begin_writing(struct writer* writer, char* text, uint32_t capacity) {
  writer->text = text;
  writer->capacity = capacity;
  writer->length = writer->damaged = 0;
  writer->full = capacity == 0;
}

static int32_t end_writing(const struct writer* writer, int32_t status, uint32_t* length) {
  if (writer->capacity) writer->text[writer->length] = 0;
  *length = writer->length;
  return status ? status : writer->full ? TVMGEN_NAME_TOKENIZER_OUTPUT_FULL : 0;
}

void tvmgen_NAME_decode_begin(struct tvmgen_NAME_text_stream* stream, uint32_t options) {
  stream->gap = stream->stripped = stream->held_count = 0;
  stream->held[0] = stream->held[1] = stream->held[2] = stream->held[3] = 0;
  stream->keep_special = (options & TVMGEN_NAME_TOKENIZER_KEEP_SPECIAL) != 0;
}

/* Writes the byte tokens at the start of `ids`, and returns how many ids that took.
 * Unless they are all valid UTF-8 together, each becomes U+FFFD. */
static uint32_t write_byte_run(struct writer* writer, const int32_t* ids, uint32_t count) {
  struct writer trial;
  trial.stream = writer->stream;
  begin_writing(&trial, 0, 0);
  uint32_t end = 0;
  for (; end < count && is_token(ids[end]); ++end) {
    const struct form* form = form_of(writer, ids[end]);
    if (form && !form->is_byte) break;
    write_token(&trial, ids[end]);
  }
  give_up_held_bytes(&trial);
  for (uint32_t i = 0; i < end; ++i) {
    if (!trial.damaged) write_token(writer, ids[i]);
    else if (form_of(writer, ids[i])) write_replacement(writer);
  }
  writer->stream.gap = trial.stream.gap;
  return end;
}

int32_t tvmgen_NAME_decode(const int32_t* ids, uint32_t count, uint32_t options, char* text, uint32_t capacity,
                           uint32_t* length) {
  struct writer writer;
  tvmgen_NAME_decode_begin(&writer.stream, options);
  begin_writing(&writer, text, capacity);
  for (uint32_t i = 0; i < count && !writer.full;) {
    if (!is_token(ids[i])) return end_writing(&writer, TVMGEN_NAME_TOKENIZER_UNKNOWN_ID, length);
    const uint32_t run = BYTE_RUNS ? write_byte_run(&writer, ids + i, count - i) : 0;
    if (run) i += run;
    else write_token(&writer, ids[i++]);
  }
  give_up_held_bytes(&writer);
  return end_writing(&writer, 0, length);
}

static int32_t end_piece(struct writer* writer, struct tvmgen_NAME_text_stream* stream, uint32_t* length) {
  if (writer->full) writer->length = 0;
  else *stream = writer->stream;
  return end_writing(writer, 0, length);
}

int32_t tvmgen_NAME_decode_next(struct tvmgen_NAME_text_stream* stream, int32_t id, char* text, uint32_t capacity,
                                uint32_t* length) {
  struct writer writer;
  writer.stream = *stream;
  begin_writing(&writer, text, capacity);
  if (!is_token(id)) return end_writing(&writer, TVMGEN_NAME_TOKENIZER_UNKNOWN_ID, length);
  write_token(&writer, id);
  return end_piece(&writer, stream, length);
}

int32_t tvmgen_NAME_decode_end(struct tvmgen_NAME_text_stream* stream, char* text, uint32_t capacity,
                               uint32_t* length) {
  struct writer writer;
  writer.stream = *stream;
  begin_writing(&writer, text, capacity);
  give_up_held_bytes(&writer);
  return end_piece(&writer, stream, length);
}
