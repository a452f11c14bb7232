/* Runs the model on memory full of noise, and checks what it touched. */
#include "tvm_tiny_internal.h"

typedef uint32_t __attribute__((may_alias)) any_word;

struct machine tvm_tiny_machine;
static uint32_t sample;

/* Non-zero bytes that differ with the seed, so that copying one guard over another shows. */
static uint8_t next_noise(uint32_t *state) {
  *state = *state * 1664525u + 1013904223u;
  const uint8_t byte = (uint8_t)(*state >> 24);
  return byte ? byte : 0xA5;
}

static uint32_t seed_for(const uint8_t *data) { return ((uint32_t)(uintptr_t)data + sample) * 2654435761u; }

static void fill(uint8_t *data, uint32_t bytes) {
  uint32_t state = seed_for(data);
  for (uint32_t i = 0; i < bytes; ++i) data[i] = next_noise(&state);
}

static bool is_intact(const uint8_t *data, uint32_t bytes) {
  uint32_t state = seed_for(data);
  for (uint32_t i = 0; i < bytes; ++i) {
    if (data[i] != next_noise(&state)) return false;
  }
  return true;
}

/* Far quicker, for memory that is not read back. */
void tvm_tiny_fill_with_noise(uint8_t *data, uint32_t bytes) {
  const uint32_t head = -(uint32_t)(uintptr_t)data & 3;
  const uint32_t words = bytes > head ? (bytes - head) / 4 : 0;
  uint32_t state = seed_for(data);
  if (bytes > head) fill(data, head);
  for (uint32_t i = 0; i < words; ++i) {
    state = state * 1664525u + 1013904223u;
    const uint32_t noise = state ^ state >> 16;
    ((any_word *)(void *)(data + head))[i] = noise | ((noise - 0x01010101u) & ~noise & 0x80808080u); /* no zero byte */
  }
  const uint32_t done = bytes > head ? head + 4 * words : 0;
  fill(data + done, bytes - done);
}

static void fill_region(const struct region *region, bool inside) {
  if (!region->start) return;
  fill(region->start - region->before, region->before);
  if (inside) tvm_tiny_fill_with_noise(region->start, region->bytes);
  fill(region->start + region->bytes, region->after);
}

static enum outcome check_guards(const struct region *region) {
  if (!region->start) return PASSED;
  if (!is_intact(region->start + region->bytes, region->after)) return WROTE_AFTER;
  if (!is_intact(region->start - region->before, region->before)) return WROTE_BEFORE;
  return PASSED;
}

/* A copy of the inputs would take RAM from the model. */
static uint32_t checksum(const struct region *region) { return tvm_tiny_crc(0, region->start, region->bytes); }

void tvm_tiny_prepare(void) {
  const struct model *model = &tvm_tiny_model;
  ++sample;
  model->bind();
  fill_region(&tvm_tiny_machine.arena, true);
  const uint32_t first_kept = model->inputs + model->outputs + model->pools;
  for (uint32_t i = 0; i < first_kept + model->kept; ++i) {
    fill_region(&model->regions[i], i >= model->inputs && i < first_kept);
  }
}

static enum outcome judge(int32_t status, uint32_t constant_inputs, int32_t *detail) {
  const struct model *model = &tvm_tiny_model;
  for (uint32_t i = 0; i < model->inputs + model->outputs + model->pools + model->kept; ++i) {
    const struct region *region = &model->regions[i];
    const enum outcome outcome = check_guards(region);
    *detail = (int32_t)i;
    if (outcome != PASSED) return outcome;
    if (i < constant_inputs && checksum(region) != region->checksum) return WROTE_INPUT;
  }
  const enum outcome outcome = check_guards(&tvm_tiny_machine.arena);
  *detail = outcome == PASSED ? status : ARENA;
  return outcome == PASSED && status != 0 ? BAD_STATUS : outcome;
}

static void check(int32_t (*function)(void), uint32_t constant_inputs, struct verdict *verdict) {
  const struct model *model = &tvm_tiny_model;
  for (uint32_t i = 0; i < constant_inputs; ++i) model->regions[i].checksum = checksum(&model->regions[i]);
  verdict->outcome = PASSED;
  const int32_t status =
      tvm_tiny_machine.run_measuring_stack ? tvm_tiny_machine.run_measuring_stack(function, verdict) : function();
  verdict->layers = model->finish_profile ? model->finish_profile() : 0;
  if (verdict->outcome != PASSED) return;
  if (verdict->layers > model->max_layers) {
    verdict->outcome = TOO_MANY_LAYERS;
    verdict->detail = (int32_t)model->max_layers;
  } else {
    verdict->outcome = judge(status, constant_inputs, &verdict->detail);
  }
}

void tvm_tiny_run_and_check(struct verdict *verdict) {
  check(tvm_tiny_model.run, tvm_tiny_model.keeps_inputs ? tvm_tiny_model.inputs : 0, verdict);
}

void tvm_tiny_call_and_check(struct verdict *verdict) { check(tvm_tiny_model.call, 0, verdict); }
