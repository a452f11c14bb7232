$banner
#include "${prefix}_generate.h"

/* Floats are compared by their bits, and each is rounded once on its way to an integer weight, so neither the core nor
 * the compiler's flags can change a draw. */

#define VOCAB_SIZE ((uint32_t)${UPPER}_VOCAB_SIZE)
#define SIGN 0x80000000u
#define INFINITE 0x7F800000u
#define COLDEST 0x1F800000u /* 2^-64: below it, flushing subnormal gaps to zero could matter */
#define FARTHEST 0x49F80000u /* 31 * 2^16 */
#define DIGIT_BITS 6
#define DIGITS (1u << DIGIT_BITS)

static uint32_t bits_of(float value) {
  const union {
    float value;
    uint32_t bits;
  } both = {value};
  return both.bits == SIGN ? 0 : both.bits;
}

/* An integer that sorts as the logit does. */
static uint32_t rank_of(float logit) {
  const uint32_t bits = bits_of(logit);
  return bits & SIGN ? ~bits : bits | SIGN;
}

/* The first of the largest logits, or -1 if they rank nothing. */
static int32_t likeliest(const float* logits) {
  int32_t best = -1;
  uint32_t best_rank = ~(SIGN | INFINITE);
  for (uint32_t i = 0; i < VOCAB_SIZE; ++i) {
    if ((bits_of(logits[i]) & ~SIGN) > INFINITE) return -1;
    const uint32_t rank = rank_of(logits[i]);
    if (rank > best_rank) {
      best = (int32_t)i;
      best_rank = rank;
    }
  }
  return best;
}

/* The tokens above `rank`, and the first `ties` that have it. */
struct shortlist {
  uint32_t rank, ties;
};

/* A radix selection, which leaves the logits in place. Not inlined, so that its counts are off the stack in a step. */
__attribute__((noinline)) static struct shortlist top(const float* logits, uint32_t k) {
  struct shortlist list = {0, k};
  uint32_t counts[DIGITS], known = 0;
  for (uint32_t shift = 32; shift;) {
    shift = shift > DIGIT_BITS ? shift - DIGIT_BITS : 0;
    for (uint32_t digit = 0; digit < DIGITS; ++digit) counts[digit] = 0;
    for (uint32_t i = 0; i < VOCAB_SIZE; ++i) {
      const uint32_t rank = rank_of(logits[i]);
      if ((rank & known) == list.rank) ++counts[rank >> shift & (DIGITS - 1)];
    }
    uint32_t digit = DIGITS - 1;
    while (counts[digit] < list.ties) list.ties -= counts[digit--];
    list.rank |= digit << shift;
    known |= (DIGITS - 1) << shift;
    if (counts[digit] == list.ties) break;
  }
  return list;
}

/* 2^30 exp((logit - best) / temperature), to one part in 10,000 before it is rounded down. */
static uint32_t weight_of(float logit, float best, float sharpness) {
  if (bits_of(logit) == bits_of(best)) return 1u << 30; /* they may be infinite */
  const volatile float gap = best - logit;
  const volatile float halvings = gap * sharpness; /* with 16 fraction bits */
  if (bits_of(halvings) >= FARTHEST) return 0;
  const uint32_t fixed = (uint32_t)(int32_t)halvings, fraction = fixed & 0xFFFF;
  uint32_t power = 3490 - (450 * fraction >> 16); /* a least-squares fit of 2^-x on [0, 1] */
  power = 15693 - (power * fraction >> 16);
  power = 45420 - (power * fraction >> 16);
  power = 65536 - (power * fraction >> 16);
  return power << 14 >> (fixed >> 16);
}

/* Adds the shortlist's weights, by rising id, until the sum passes `limit`. `token` is where it stopped. */
static uint64_t add_weights(const struct ${prefix}_generator* generator, struct shortlist list, float best,
    uint64_t limit, int32_t* token) {
  uint64_t sum = 0;
  for (uint32_t i = 0; i < VOCAB_SIZE && sum <= limit; ++i) {
    const uint32_t rank = rank_of(generator->logits[i]);
    if (rank < list.rank || (rank == list.rank && list.ties == 0)) continue;
    if (rank == list.rank) --list.ties;
    sum += weight_of(generator->logits[i], best, generator->sharpness);
    *token = (int32_t)i;
  }
  return sum;
}

/* The upper half of SplitMix64, whose streams are unalike even for seeds that differ by one. */
static uint32_t next_random(uint64_t* state) {
  uint64_t mixed = *state += 0x9E3779B97F4A7C15u;
  mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9u;
  mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EBu;
  return (uint32_t)((mixed ^ mixed >> 31) >> 32);
}

/* A token, or -1. */
__attribute__((noinline)) static int32_t draw(struct ${prefix}_generator* generator) {
  int32_t token = likeliest(generator->logits);
  if (token < 0 || bits_of(generator->sharpness) == 0) return token;
  const float best = generator->logits[token];
  struct shortlist list = {0, 0};
  if (generator->top_k != 0 && generator->top_k < VOCAB_SIZE) list = top(generator->logits, generator->top_k);
  const uint64_t total = add_weights(generator, list, best, UINT64_MAX, &token);
  const uint64_t share = next_random(&generator->random); /* of 2^32 */
  add_weights(generator, list, best, (total >> 32) * share + ((total & 0xFFFFFFFFu) * share >> 32), &token);
  return token;
}

int32_t ${prefix}_generator_reset(struct ${prefix}_generator* generator, float temperature, uint32_t top_k,
    uint32_t seed) {
  if (bits_of(temperature) >= INFINITE) return ${UPPER}_ERROR_BAD_TEMPERATURE;
  generator->random = seed;
  generator->sharpness = 0.0f;
  if (bits_of(temperature) >= COLDEST) generator->sharpness = 94548.4622f / temperature;
  generator->top_k = top_k;
  generator->length = 0;
  generator->last = 0;
  ${prefix}_reset(&generator->cache);
  return 0;
}

int32_t ${prefix}_generator_feed(struct ${prefix}_generator* generator, const int32_t* tokens, uint32_t count) {
  if (count == 0) return 0;
  if (count > ${UPPER}_CONTEXT - generator->length) return ${UPPER}_ERROR_CONTEXT_FULL;
  for (uint32_t i = 0; i < count; ++i) {
    if ((uint32_t)tokens[i] >= VOCAB_SIZE) return ${UPPER}_ERROR_BAD_TOKEN;
  }
  const uint32_t cached = generator->cache.length;
  int32_t status = ${prefix}_prefill(&generator->cache, &generator->last, generator->length != 0);
  if (status == 0) status = ${prefix}_prefill(&generator->cache, tokens, count - 1);
  if (status != 0) {
    generator->cache.length = cached;
    return status;
  }
  generator->last = tokens[count - 1];
  generator->length += count;
  return 0;
}

int32_t ${prefix}_generator_next(struct ${prefix}_generator* generator, int32_t* token) {
  if (generator->length == 0) return ${UPPER}_ERROR_EMPTY_PROMPT;
  if (generator->length >= ${UPPER}_CONTEXT) return ${UPPER}_ERROR_CONTEXT_FULL;
  const int32_t status = ${prefix}_step(&generator->cache, generator->last, generator->logits);
  if (status != 0) return status;
  const int32_t drawn = draw(generator);
  if (drawn < 0) {
    --generator->cache.length;
    return ${UPPER}_ERROR_BAD_LOGITS;
  }
  ++generator->length;
  *token = generator->last = drawn;
  return 0;
}
