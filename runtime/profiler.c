#include "profiler.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
#define DEMCR REGISTER(0xE000EDFC)
#define DWT_CTRL REGISTER(0xE0001000)
#define DWT_CYCCNT REGISTER(0xE0001004)
#define DWT_LAR REGISTER(0xE0001FB0)

#define SYSTICK_BITS 24
#define SYSTICK_MASK ((1u << SYSTICK_BITS) - 1)
#define HAS_CYCLE_COUNTER (__ARM_ARCH_ISA_THUMB >= 2)

struct layer_cost profiler_costs[PROFILER_MAX_LAYERS];
static volatile uint32_t wraps;
static uint32_t layers;
static uint64_t start_ticks;
static uint32_t start_cycles;

void profiler_on_systick(void) { ++wraps; }

static void start_clocks(void) {
  SYST_RVR = SYSTICK_MASK;
  SYST_CVR = 0;
  SYST_CSR = 7; /* enabled, interrupting, on the processor's clock */
  if (HAS_CYCLE_COUNTER) {
    DEMCR |= 1u << 24;    /* TRCENA */
    DWT_LAR = 0xC5ACCE55; /* the M7 locks its DWT */
    DWT_CTRL |= 1;        /* CYCCNTENA */
  }
}

/* SysTick counts down and interrupts on reaching 0, so 0 is the first tick of a period. */
static inline uint64_t read_ticks(void) {
  uint32_t high, low;
  do {
    high = wraps;
    low = -SYST_CVR & SYSTICK_MASK;
  } while (high != wraps);
  return (uint64_t)high << SYSTICK_BITS | low;
}

static inline uint32_t read_cycles(void) { return HAS_CYCLE_COUNTER ? DWT_CYCCNT : 0; }

/* The clocks are read on the way in and again on the way out, to leave this function out of the count. */
void tvm_tiny_profile_mark(int32_t layers_done) {
  const uint32_t cycles = read_cycles();
  const uint64_t ticks = read_ticks();
  layers = (uint32_t)layers_done;
  if (layers == 0) {
    start_clocks();
  } else if (layers <= PROFILER_MAX_LAYERS) {
    profiler_costs[layers - 1].ticks = ticks - start_ticks;
    profiler_costs[layers - 1].cycles = cycles - start_cycles;
  }
  start_ticks = read_ticks();
  start_cycles = read_cycles();
}

uint32_t profiler_finish(void) {
  SYST_CSR = 0;
  return layers;
}
