/* Times the layers of a model built with -DTVM_TINY_PROFILE, on a Cortex-M. */
#include "tvm_tiny_internal.h"

#ifdef TVM_TINY_PROFILE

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
/* Firmware keeps its SysTick wherever there is a cycle counter. An emulator's does not count. */
#ifndef TVM_TINY_USE_SYSTICK
#define TVM_TINY_USE_SYSTICK (!HAS_CYCLE_COUNTER)
#endif

static volatile uint32_t wraps;
static uint32_t layers;
static uint64_t start_ticks;
static uint32_t start_cycles;

#if TVM_TINY_USE_SYSTICK
void SysTick_Handler(void) { ++wraps; }
#endif

static void start_clocks(void) {
  if (TVM_TINY_USE_SYSTICK) {
    SYST_RVR = SYSTICK_MASK;
    SYST_CVR = 0;
    SYST_CSR = 7; /* enabled, interrupting, on the processor's clock */
  }
  if (HAS_CYCLE_COUNTER) {
    DEMCR |= 1u << 24;    /* TRCENA */
    DWT_LAR = 0xC5ACCE55; /* the M7 locks its DWT */
    DWT_CTRL |= 1;        /* CYCCNTENA */
  }
}

/* SysTick counts down and interrupts on reaching 0, so 0 is the first tick of a period. */
static inline uint64_t read_ticks(void) {
  uint32_t high, low;
  if (!TVM_TINY_USE_SYSTICK) return 0;
  do {
    high = wraps;
    low = -SYST_CVR & SYSTICK_MASK;
  } while (high != wraps);
  return (uint64_t)high << SYSTICK_BITS | low;
}

static inline uint32_t read_cycles(void) { return HAS_CYCLE_COUNTER ? DWT_CYCCNT : 0; }

/* Generated code calls this with 0 before its first layer, and with i + 1 after layer i.
 * The clocks are read on the way in and again on the way out, to leave this function out of the count. */
void tvm_tiny_profile_mark(int32_t layers_done) {
  const uint32_t cycles = read_cycles();
  const uint64_t ticks = read_ticks();
  layers = (uint32_t)layers_done;
  if (layers == 0) {
    start_clocks();
  } else if (layers <= tvm_tiny_model.max_layers) {
    tvm_tiny_model.costs[layers - 1].ticks = ticks - start_ticks;
    tvm_tiny_model.costs[layers - 1].cycles = cycles - start_cycles;
  }
  start_ticks = read_ticks();
  start_cycles = read_cycles();
}

uint32_t tvm_tiny_finish_profile(void) {
  if (TVM_TINY_USE_SYSTICK) SYST_CSR = 0;
  return layers;
}

#endif
