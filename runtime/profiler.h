/* Times the layers of a model built with -DTVM_TINY_PROFILE, on a Cortex-M. */
#ifndef TVM_TINY_PROFILER_H_
#define TVM_TINY_PROFILER_H_

#include "driver.h"

#define PROFILER_MAX_LAYERS 16384

/* Generated code calls this with 0 before its first layer, and with i + 1 after layer i. */
void tvm_tiny_profile_mark(int32_t layers_done);

/* Stops the clock and returns how many layers ran. Only the first PROFILER_MAX_LAYERS have a cost. */
uint32_t profiler_finish(void);
extern struct layer_cost profiler_costs[PROFILER_MAX_LAYERS];

void profiler_on_systick(void);

#endif
