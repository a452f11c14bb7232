/* Calls a decoder as firmware does. The buffers are on the heap, where AddressSanitizer knows their ends. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "tvmgen_default.h"

enum { CONTEXT = TVMGEN_DEFAULT_CONTEXT, VOCABULARY = TVMGEN_DEFAULT_VOCAB_SIZE };
enum { FULL = TVMGEN_DEFAULT_ERROR_CONTEXT_FULL, BAD = TVMGEN_DEFAULT_ERROR_BAD_TOKEN };

static float expected[CONTEXT][VOCABULARY];
static struct tvmgen_default_cache zeroed, before;
_Static_assert(sizeof zeroed == REPORTED_CACHE_BYTES, "the report counts the whole cache");

int main(void) {
  struct tvmgen_default_cache* cache = malloc(sizeof *cache);
  float* logits = malloc(sizeof expected[0]);
  int32_t tokens[CONTEXT + 1];
  for (int i = 0; i <= CONTEXT; ++i) tokens[i] = (7 * i + 3) % VOCABULARY;
  for (int i = 0; i < CONTEXT; ++i) assert(tvmgen_default_step(&zeroed, tokens[i], expected[i]) == 0);

  /* A prefill of any length leaves what steps leave, whatever the cache held and though another takes turns. */
  for (int i = 0; i < CONTEXT; ++i) {
    memset(cache, 0xFF - 9 * i, sizeof *cache);
    tvmgen_default_reset(cache);
    assert(tvmgen_default_prefill(cache, tokens, i) == 0);
    zeroed.length = 0;
    assert(tvmgen_default_step(&zeroed, 1, logits) == 0);
    assert(tvmgen_default_step(cache, tokens[i], logits) == 0);
    assert(memcmp(logits, expected[i], sizeof expected[i]) == 0);
  }

  /* Errors change nothing. */
  before = *cache;
  assert(tvmgen_default_step(cache, 1, logits) == FULL && tvmgen_default_prefill(cache, tokens, 1) == FULL);
  assert(memcmp(cache, &before, sizeof before) == 0 && memcmp(logits, expected[CONTEXT - 1], sizeof expected[0]) == 0);
  cache->length = before.length = 2;
  assert(tvmgen_default_prefill(cache, tokens, CONTEXT - 1) == FULL);
  assert(tvmgen_default_prefill(cache, tokens, UINT32_MAX) == FULL);
  assert(tvmgen_default_prefill(cache, (const int32_t[]){1, VOCABULARY}, 2) == BAD);
  assert(tvmgen_default_step(cache, -1, logits) == BAD);
  assert(memcmp(cache, &before, sizeof before) == 0);

  /* A lower length forgets the latest tokens, and one that is too great is no overrun. */
  assert(tvmgen_default_step(cache, tokens[2], logits) == 0 && memcmp(logits, expected[2], sizeof expected[2]) == 0);
  cache->length = UINT32_MAX;
  assert(tvmgen_default_step(cache, 1, logits) == FULL);
  free(cache);
  free(logits);
  return 0;
}
