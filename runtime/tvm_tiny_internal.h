/* What the server's files share. tvm_tiny/micro/{frames,protocol}.py hold the other end of the protocol. */
#ifndef TVM_TINY_INTERNAL_H_
#define TVM_TINY_INTERNAL_H_

#include <stdbool.h>

#include "tvm_tiny_server.h"

#define PROTOCOL_VERSION 1

/* The most data that one frame carries. The server keeps three buffers of about this size. */
#ifndef TVM_TINY_FRAME_BYTES
#define TVM_TINY_FRAME_BYTES 256
#endif
#if TVM_TINY_FRAME_BYTES < 32 || TVM_TINY_FRAME_BYTES > 32768
#error "TVM_TINY_FRAME_BYTES must be from 32 to 32768"
#endif

#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
#define CORTEX_M
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CFSR REGISTER(0xE000ED28)
#define EXCEPTION_FRAME_PC 6
#endif

/* Frames. */

enum kind {
  HELLO = 1,
  LOAD,
  RUN,
  READ_OUTPUTS,
  READ_COSTS,
  READ_DESCRIPTION,
  CALL, /* this and the next only where the description has "calls" */
  READ_ANSWER,
  REPLY = 0x80,
  REFUSED,
  STARTED,
  FAULTED
};

struct header {
  uint8_t version, kind;
  uint16_t length; /* of the payload */
  uint32_t sequence;
};

struct request {
  struct header header;
  uint32_t offset;
  uint8_t data[TVM_TINY_FRAME_BYTES + 4]; /* the checksum follows the data */
};

uint32_t tvm_tiny_crc(uint32_t crc, const uint8_t *data, uint32_t bytes);
const struct request *tvm_tiny_receive(void); /* the next frame whose checksum is right */
void tvm_tiny_begin_frame(enum kind kind, uint32_t sequence, uint32_t length);
void tvm_tiny_append(const void *data, uint32_t bytes);
void tvm_tiny_end_frame(void);

/* Checks. */

enum outcome {
  PASSED,
  BAD_STATUS,   /* detail: the status */
  WROTE_BEFORE, /* detail: the region's index, or ARENA */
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

/* Memory with a guard on each side. */
struct region {
  uint8_t *start;
  uint32_t before, bytes, after;
  uint32_t checksum;
};

void tvm_tiny_fill_with_noise(uint8_t *data, uint32_t bytes);
void tvm_tiny_prepare(void); /* before a sample's inputs are loaded, and before a call */
void tvm_tiny_run_and_check(struct verdict *verdict);
void tvm_tiny_call_and_check(struct verdict *verdict); /* likewise, but inputs may change */
void tvm_tiny_fail(enum outcome outcome, uint32_t detail, uint32_t address); /* reports a fault, and resets */

/* Calls: what a model with a cache or a tokenizer does besides running. tvm_tiny_calls.h obeys them. */

struct call {
  uint32_t operation;
  const uint8_t *data; /* aligned to 4 */
  uint32_t bytes;
  const void *answer; /* this and the rest are for the model to set, and start as zero */
  uint32_t answer_bytes;
  bool loaded_inputs;
};

extern struct call tvm_tiny_call;

/* The model, which the generated binding.c describes. */

struct layer_cost {
  uint64_t ticks; /* of SysTick */
  uint64_t cycles;
};

struct model {
  uint8_t fingerprint[16];
  const char *description; /* JSON */
  uint32_t description_bytes;
  struct region *regions; /* inputs, then outputs, then the pools that the caller owns, then what calls keep */
  uint32_t inputs, outputs, pools, kept;
  bool keeps_inputs;
  void (*bind)(void); /* joins the regions to the model's structs */
  int32_t (*run)(void);
  int32_t (*call)(void); /* may be null */
  struct layer_cost *costs; /* this and the next two only with TVM_TINY_PROFILE */
  uint32_t max_layers;
  uint32_t (*finish_profile)(void);
};

extern const struct model tvm_tiny_model;

/* Stops the clock and returns how many layers ran. */
uint32_t tvm_tiny_finish_profile(void);

/* What only start-up code that knows the memory map can add. All of it may stay zero. */

struct machine {
  uint32_t flash_bytes, static_ram_bytes; /* the model's alone */
  struct region arena;
  int32_t (*run_measuring_stack)(int32_t (*function)(void), struct verdict *verdict);
};

extern struct machine tvm_tiny_machine;

#endif
