$banner
#ifndef ${UPPER}_GENERATE_H_
#define ${UPPER}_GENERATE_H_

#include "$prefix.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The temperature is negative, infinite or NaN. */
#define ${UPPER}_ERROR_BAD_TEMPERATURE $BAD_TEMPERATURE
/* No token has been fed since the reset. */
#define ${UPPER}_ERROR_EMPTY_PROMPT $EMPTY_PROMPT
/* A logit is NaN, or all of them are minus infinity. */
#define ${UPPER}_ERROR_BAD_LOGITS $BAD_LOGITS

/* One text in the making. It is the caller's, and too large for a stack. Each function returns 0 or an error, and an
 * error leaves the text as it was. */
struct ${prefix}_generator {
  uint64_t random;
  float sharpness; /* log2(e) 2^16 / temperature; 0 when greedy */
  uint32_t top_k;
  uint32_t length; /* tokens fed and generated so far, at most ${UPPER}_CONTEXT */
  int32_t last;    /* the newest of them, which is not in the cache yet */
  float logits[${UPPER}_VOCAB_SIZE]; /* from which the last generated token was drawn */
  struct ${prefix}_cache cache;
};

/* Starts an empty text; call it first. Temperature 0 is greedy. Any other draws among the `top_k` likeliest tokens, or
 * among all if that is 0. Of equal logits, the lower id counts as the likelier. The same seed and logits give the same
 * tokens on every core. */
int32_t ${prefix}_generator_reset(struct ${prefix}_generator* generator, float temperature, uint32_t top_k,
    uint32_t seed);

/* Appends tokens of your own: the prompt, whole or in parts, or more at any later time. */
int32_t ${prefix}_generator_feed(struct ${prefix}_generator* generator, const int32_t* tokens, uint32_t count);

/* Runs one step of the model, draws a token and appends it. ${UPPER}_ERROR_CONTEXT_FULL if there is no room. */
int32_t ${prefix}_generator_next(struct ${prefix}_generator* generator, int32_t* token);

#ifdef __cplusplus
}
#endif

#endif
