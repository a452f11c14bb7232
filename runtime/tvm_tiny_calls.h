/* Obeys the calls of a model that has a cache or a tokenizer. tvm_tiny/micro/calls.py is the other end.
 * The generated binding.c includes it, having defined:
 *   MODEL(name), MACRO(name)  the module's names, in lower and in upper case
 *   GENERATOR, join_pools()   for a decoder: a pointer to its generator, and what gives that its pools
 *   TEXT, TOKENS, MAX_TOKENS  with a tokenizer: TVM_TINY_TEXT_BYTES for a text, and room for its ids
 *   fill_inputs()             with a tokenizer but no cache: pads the ids into the model's inputs
 */
#ifndef TVM_TINY_CALLS_H_
#define TVM_TINY_CALLS_H_

#include "tvm_tiny_internal.h"

enum operation { RESET = 1, FEED, NEXT, BEGIN_TEXT, MORE_TEXT, ENCODE, DECODE, FINISH_DECODING };

/* Statuses, above those of generated code. */
enum { BAD_CALL = 64, TEXT_TOO_LONG };

static void answer(const void *data, uint32_t bytes) {
  tvm_tiny_call.answer = data;
  tvm_tiny_call.answer_bytes = bytes;
}

#ifdef TEXT

static uint32_t text_bytes;

static int32_t append_text(const uint8_t *data, uint32_t bytes) {
  if (bytes > TVM_TINY_TEXT_BYTES - text_bytes) return TEXT_TOO_LONG;
  volatile char *place = TEXT + text_bytes; /* or the loop would become a call to the C library */
  for (uint32_t i = 0; i < bytes; ++i) place[i] = (char)data[i];
  text_bytes += bytes;
  return 0;
}

static int32_t encode(void) {
  uint32_t count;
  const uint32_t options = MACRO(TOKENIZER_NO_PADDING) | MACRO(TOKENIZER_NO_TRUNCATION);
  const int32_t status = MODEL(encode)(TEXT, text_bytes, options, TOKENS, MAX_TOKENS, &count);
  if (status != 0) return status;
  answer(TOKENS, count * (uint32_t)sizeof *TOKENS);
#ifndef GENERATOR
  fill_inputs(TOKENS, count);
  tvm_tiny_call.loaded_inputs = true;
#endif
  return 0;
}

#endif

#if defined(GENERATOR) && defined(TEXT)

static struct MODEL(text_stream) stream;
static char piece[MACRO(TOKENIZER_PIECE_BYTES)];

/* The answer is the text that the last of them adds. A model may have more tokens than its tokenizer. */
static int32_t decode(const int32_t *tokens, uint32_t count) {
  static const char replacement[] = "\xEF\xBF\xBD";
  for (uint32_t i = 0, bytes; i < count; ++i) {
    const int32_t status = MODEL(decode_next)(&stream, tokens[i], piece, sizeof piece, &bytes);
    if (status == MACRO(TOKENIZER_UNKNOWN_ID)) {
      answer(replacement, sizeof replacement - 1);
    } else if (status == 0) {
      answer(piece, bytes);
    } else {
      return status;
    }
  }
  return 0;
}

static int32_t finish_decoding(void) {
  uint32_t bytes;
  const int32_t status = MODEL(decode_end)(&stream, piece, sizeof piece, &bytes);
  if (status == 0) answer(piece, bytes);
  return status;
}

#endif

#ifdef GENERATOR

struct sampling {
  float temperature;
  uint32_t top_k, seed;
};

/* As noise, the cache shows a step that reads a position which was never written. */
static int32_t reset(const struct sampling *sampling) {
  tvm_tiny_fill_with_noise((uint8_t *)GENERATOR, sizeof *GENERATOR);
  join_pools();
#ifdef TEXT
  MODEL(decode_begin)(&stream, 0);
#endif
  MODEL(generator_reset)(GENERATOR, 0.0f, 0, 0); /* sound even if the sampling is refused */
  return MODEL(generator_reset)(GENERATOR, sampling->temperature, sampling->top_k, sampling->seed);
}

static int32_t next(void) {
  static int32_t token;
  answer(&token, sizeof token);
  return MODEL(generator_next)(GENERATOR, &token);
}

#endif

static int32_t obey_call(void) {
  const void *data = tvm_tiny_call.data;
  const uint32_t bytes = tvm_tiny_call.bytes;
  switch (tvm_tiny_call.operation) {
#ifdef GENERATOR
    case RESET:
      return bytes == sizeof(struct sampling) ? reset(data) : BAD_CALL;
    case FEED:
      return bytes % 4 == 0 ? MODEL(generator_feed)(GENERATOR, data, bytes / 4) : BAD_CALL;
    case NEXT:
      return next();
#endif
#ifdef TEXT
    case BEGIN_TEXT:
      text_bytes = 0;
      return append_text(data, bytes);
    case MORE_TEXT:
      return append_text(data, bytes);
    case ENCODE:
      return encode();
#endif
#if defined(GENERATOR) && defined(TEXT)
    case DECODE:
      return bytes % 4 == 0 ? decode(data, bytes / 4) : BAD_CALL;
    case FINISH_DECODING:
      return finish_decoding();
#endif
    default:
      return BAD_CALL;
  }
}

#endif
