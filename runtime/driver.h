/* The test driver: runs a compiled model on a file of samples and checks what it touched.
 * driver.c is the same everywhere; a port supplies the machine, a generated binding the model.
 * tvm_tiny/micro/protocol.py holds the other end of the two files described here.
 *
 * request.bin: struct request, then each sample's inputs.
 * results.bin: struct footprint, then for each sample a struct verdict and, if it passed,
 *              its outputs and one struct layer_cost for each layer.
 */
#ifndef TVM_TINY_DRIVER_H_
#define TVM_TINY_DRIVER_H_

#include <stdbool.h>
#include <stdint.h>

#define REQUEST_FILE "request.bin"
#define RESULTS_FILE "results.bin"

struct request {
  uint32_t samples;
  uint32_t guard_bytes; /* on each side of each buffer; a multiple of 16 */
  uint32_t misalign;
};

struct footprint {
  uint32_t flash_bytes;
  uint32_t static_ram_bytes;
};

enum outcome {
  PASSED,
  BAD_STATUS,   /* detail: the status */
  WROTE_BEFORE, /* detail: the buffer's index, inputs first, or ARENA */
  WROTE_AFTER,  /* detail: likewise */
  WROTE_INPUT,  /* detail: the input's index */
  STACK_OVERFLOW,
  FAULT,          /* detail: the Configurable Fault Status Register */
  TOO_MANY_LAYERS /* detail: the most that can be profiled */
};

#define ARENA (-1)

struct verdict {
  uint32_t outcome;
  int32_t detail;
  uint32_t fault_address; /* of the instruction */
  uint32_t stack_bytes;
  uint32_t layers; /* 0 unless profiling */
};

struct layer_cost {
  uint64_t ticks; /* of SysTick */
  uint64_t cycles;
};

/* Memory with a guard on each side. */
struct region {
  uint8_t *start;
  uint32_t before, bytes, after;
};

/* The binding. */

struct buffer {
  void **member; /* of the model's struct of inputs or outputs */
  uint32_t bytes;
  uint32_t element_bytes;
  struct region region; /* this and the next are the driver's to fill */
  uint32_t checksum;
};

extern struct buffer binding_buffers[]; /* inputs, then outputs */
extern const int32_t binding_inputs, binding_outputs;
int32_t binding_run(void);

/* The port. A function that cannot do its job ends the process. */

void port_read(void *data, uint32_t bytes);
void port_write(const void *data, uint32_t bytes);
uint8_t *port_allocate(uint32_t bytes); /* aligned to 16 */
struct footprint port_footprint(void);
struct region port_arena(void); /* empty where the port cannot find it */
/* Calls binding_run, fills in what it can measure, and returns the layers' costs. */
const struct layer_cost *port_run(int32_t *status, struct verdict *verdict);

/* The driver, which the port calls once both files are open. It stops at the first failure. */

void driver_run(void);

#endif
