/* Calls nothing in the C library, so that all of the library that is linked counts as the model's. */
#include "driver.h"

/* Non-zero bytes that differ with the seed, so that copying one guard over another shows. */
static uint8_t next_noise(uint32_t *state) {
  *state = *state * 1664525u + 1013904223u;
  const uint8_t byte = (uint8_t)(*state >> 24);
  return byte ? byte : 0xA5;
}

static uint32_t seed_for(const uint8_t *data, uint32_t sample) {
  return ((uint32_t)(uintptr_t)data + sample) * 2654435761u;
}

static void fill(uint8_t *data, uint32_t bytes, uint32_t sample) {
  uint32_t state = seed_for(data, sample);
  for (uint32_t i = 0; i < bytes; ++i) data[i] = next_noise(&state);
}

static bool is_intact(const uint8_t *data, uint32_t bytes, uint32_t sample) {
  uint32_t state = seed_for(data, sample);
  for (uint32_t i = 0; i < bytes; ++i) {
    if (data[i] != next_noise(&state)) return false;
  }
  return true;
}

/* FNV-1a. A copy of the inputs would take RAM from the model. */
static uint32_t checksum(const struct region *region) {
  uint32_t hash = 2166136261u;
  for (uint32_t i = 0; i < region->bytes; ++i) hash = (hash ^ region->start[i]) * 16777619u;
  return hash;
}

static void fill_region(const struct region *region, uint32_t sample) {
  fill(region->start - region->before, region->before, sample);
  fill(region->start, region->bytes, sample);
  fill(region->start + region->bytes, region->after, sample);
}

static enum outcome check_guards(const struct region *region, uint32_t sample) {
  if (!is_intact(region->start + region->bytes, region->after, sample)) return WROTE_AFTER;
  if (!is_intact(region->start - region->before, region->before, sample)) return WROTE_BEFORE;
  return PASSED;
}

static void allocate(struct buffer *buffer, const struct request *request) {
  struct region *region = &buffer->region;
  region->before = request->guard_bytes + (request->misalign ? buffer->element_bytes : 0);
  region->bytes = buffer->bytes;
  region->after = request->guard_bytes;
  region->start = port_allocate(region->before + region->bytes + region->after) + region->before;
}

static void prepare(const struct region *arena, uint32_t sample) {
  if (arena->start) fill_region(arena, sample);
  for (int32_t i = 0; i < binding_inputs + binding_outputs; ++i) {
    struct buffer *buffer = &binding_buffers[i];
    *buffer->member = buffer->region.start;
    fill_region(&buffer->region, sample);
    if (i < binding_inputs) {
      port_read(buffer->region.start, buffer->bytes);
      buffer->checksum = checksum(&buffer->region);
    }
  }
}

static enum outcome judge(const struct region *arena, uint32_t sample, int32_t status, int32_t *detail) {
  for (int32_t i = 0; i < binding_inputs + binding_outputs; ++i) {
    const struct buffer *buffer = &binding_buffers[i];
    const enum outcome outcome = check_guards(&buffer->region, sample);
    *detail = i;
    if (outcome != PASSED) return outcome;
    if (i < binding_inputs && checksum(&buffer->region) != buffer->checksum) return WROTE_INPUT;
  }
  const enum outcome outcome = arena->start ? check_guards(arena, sample) : PASSED;
  *detail = outcome == PASSED ? status : ARENA;
  return outcome == PASSED && status != 0 ? BAD_STATUS : outcome;
}

void driver_run(void) {
  const struct footprint footprint = port_footprint();
  const struct region arena = port_arena();
  struct request request;
  port_read(&request, sizeof request);
  port_write(&footprint, sizeof footprint);
  for (int32_t i = 0; i < binding_inputs + binding_outputs; ++i) allocate(&binding_buffers[i], &request);

  for (uint32_t sample = 0; sample < request.samples; ++sample) {
    struct verdict verdict;
    int32_t status;
    prepare(&arena, sample);
    const struct layer_cost *costs = port_run(&status, &verdict);
    if (verdict.outcome == PASSED) verdict.outcome = judge(&arena, sample, status, &verdict.detail);
    port_write(&verdict, sizeof verdict);
    if (verdict.outcome != PASSED) return;
    for (int32_t i = binding_inputs; i < binding_inputs + binding_outputs; ++i) {
      port_write(binding_buffers[i].region.start, binding_buffers[i].bytes);
    }
    if (verdict.layers) port_write(costs, verdict.layers * sizeof *costs);
  }
}
