/* Obeys the calls of a model that has a cache or a tokenizer. tvm_tiny/micro/calls.py is the other end.
 * The generated binding.c includes it, having defined:
 *   MODEL(name), MACRO(name)  the module's names, in lower and in upper case
 *   GENERATOR                 for a decoder: a pointer to its generator
 */
#ifndef TVM_TINY_CALLS_H_
#define TVM_TINY_CALLS_H_

#include "tvm_tiny_internal.h"

enum operation { RESET = 1, FEED, NEXT };

enum { BAD_CALL = 64 }; /* a status, above those of generated code */

#ifdef GENERATOR

struct sampling {
  float temperature;
  uint32_t top_k, seed;
};

/* As noise, the cache shows a step that reads a position which was never written. */
static int32_t reset(const struct sampling *sampling) {
  tvm_tiny_fill_with_noise((uint8_t *)GENERATOR, sizeof *GENERATOR);
  join_pools();
  MODEL(generator_reset)(GENERATOR, 0.0f, 0, 0); /* sound even if the sampling is refused */
  return MODEL(generator_reset)(GENERATOR, sampling->temperature, sampling->top_k, sampling->seed);
}

static int32_t next(struct call *call) {
  static int32_t token;
  call->answer = &token;
  call->answer_bytes = sizeof token;
  return MODEL(generator_next)(GENERATOR, &token);
}

#endif

static int32_t obey_call(void) {
  struct call *call = &tvm_tiny_call;
  const void *data = call->data;
  switch (call->operation) {
#ifdef GENERATOR
    case RESET:
      return call->bytes == sizeof(struct sampling) ? reset(data) : BAD_CALL;
    case FEED:
      return call->bytes % 4 == 0 ? MODEL(generator_feed)(GENERATOR, data, call->bytes / 4) : BAD_CALL;
    case NEXT:
      return next(call);
#endif
    default:
      return BAD_CALL;
  }
}

#endif
