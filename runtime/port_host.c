/* The driver's port to the machine that compiles: plain files and the heap. */
#include <stdio.h>
#include <stdlib.h>

#include "driver.h"

static FILE *request, *results;

static void require(bool condition, const char *action) {
  if (!condition) {
    perror(action);
    exit(EXIT_FAILURE);
  }
}

void port_read(void *data, uint32_t bytes) { require(fread(data, 1, bytes, request) == bytes, REQUEST_FILE); }

/* Flushed, so that the file shows which sample crashed or hung. */
void port_write(const void *data, uint32_t bytes) {
  require(fwrite(data, 1, bytes, results) == bytes && fflush(results) == 0, RESULTS_FILE);
}

/* A block for each buffer, so that AddressSanitizer knows where it ends. */
uint8_t *port_allocate(uint32_t bytes) {
  void *block = NULL;
  require(posix_memalign(&block, 16, bytes) == 0, "allocating a buffer");
  return block;
}

struct footprint port_footprint(void) { return (struct footprint){0}; }

struct region port_arena(void) { return (struct region){0}; }

const struct layer_cost *port_run(int32_t *status, struct verdict *verdict) {
  *verdict = (struct verdict){.outcome = PASSED};
  *status = binding_run();
  return NULL;
}

int main(void) {
  require((request = fopen(REQUEST_FILE, "rb")) != NULL, REQUEST_FILE);
  require((results = fopen(RESULTS_FILE, "wb")) != NULL, RESULTS_FILE);
  driver_run();
  return EXIT_SUCCESS;
}
