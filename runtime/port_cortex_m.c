/* The driver's port to an emulated Cortex-M: start-up, faults, and files by semihosting. */
#include "driver.h"
#include "profiler.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CCR REGISTER(0xE000ED14)
#define CFSR REGISTER(0xE000ED28)
#define CPACR REGISTER(0xE000ED88)

#define STACK_PAINT 0xC3A55A3Cu
#define EXCEPTION_FRAME_WORDS 8
#define EXCEPTION_FRAME_PC 6

/* From cortex_m.ld. The last two are sizes, carried as addresses. */
extern uint32_t stack_limit[], stack_top[], data_load[], data_start[], data_end[], bss_start[], bss_end[];
extern uint8_t arena_guard_start[], arena_start[], arena_end[], arena_guard_end[], buffers_start[];
extern uint8_t model_flash_bytes[], model_ram_bytes[];

/* Semihosting. */

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { MODE_READ = 1, MODE_WRITE = 5 };
enum { EXIT_FAILED = 0x20023, EXIT_DONE = 0x20026 };

static uint32_t request, results;

static uint32_t semihost(uint32_t operation, uintptr_t argument) {
  register uint32_t r0 __asm__("r0") = operation;
  register uintptr_t r1 __asm__("r1") = argument;
  __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
  return r0;
}

static uint32_t file_call(uint32_t operation, uintptr_t first, uintptr_t second, uintptr_t third) {
  const uintptr_t arguments[] = {first, second, third};
  return semihost(operation, (uintptr_t)arguments);
}

__attribute__((noreturn)) static void stop(uint32_t reason) {
  for (;;) semihost(SYS_EXIT, reason);
}

/* SYS_READ and SYS_WRITE return how many bytes they left undone. */
void port_read(void *data, uint32_t bytes) {
  if (bytes && file_call(SYS_READ, request, (uintptr_t)data, bytes)) stop(EXIT_FAILED);
}

void port_write(const void *data, uint32_t bytes) {
  if (bytes && file_call(SYS_WRITE, results, (uintptr_t)data, bytes)) stop(EXIT_FAILED);
}

/* Memory. */

uint8_t *port_allocate(uint32_t bytes) {
  static uint32_t used;
  uint8_t *block = buffers_start + used;
  used += (bytes + 15) & ~15u;
  return block;
}

struct footprint port_footprint(void) {
  return (struct footprint){(uintptr_t)model_flash_bytes, (uintptr_t)model_ram_bytes};
}

static uint32_t distance(const volatile void *from, const volatile void *to) {
  return (uintptr_t)to - (uintptr_t)from;
}

struct region port_arena(void) {
  return (struct region){arena_start, distance(arena_guard_start, arena_start), distance(arena_start, arena_end),
                         distance(arena_end, arena_guard_end)};
}

/* Running. */

static void set_verdict(struct verdict *verdict, enum outcome outcome, int32_t detail) {
  verdict->outcome = outcome;
  verdict->detail = detail;
  verdict->fault_address = verdict->stack_bytes = verdict->layers = 0;
}

const struct layer_cost *port_run(int32_t *status, struct verdict *verdict) {
  volatile uint32_t *top, *word;
  __asm__ volatile("mov %0, sp" : "=r"(top));
  for (word = stack_limit; word < top; ++word) *word = STACK_PAINT;
  *status = binding_run();
  for (word = stack_limit; word < top && *word == STACK_PAINT;) ++word;

  const uint32_t layers = profiler_finish();
  if (word == stack_limit) {
    set_verdict(verdict, STACK_OVERFLOW, 0);
  } else if (layers > PROFILER_MAX_LAYERS) {
    set_verdict(verdict, TOO_MANY_LAYERS, PROFILER_MAX_LAYERS);
  } else {
    set_verdict(verdict, PASSED, 0);
  }
  verdict->stack_bytes = distance(word, top);
  verdict->layers = layers;
  return profiler_costs;
}

/* Exceptions. */

__attribute__((used)) static void report_fault(const uint32_t *frame) {
  const bool on_stack = frame >= stack_limit && frame + EXCEPTION_FRAME_WORDS <= stack_top;
  struct verdict verdict;
  set_verdict(&verdict, on_stack ? FAULT : STACK_OVERFLOW, (int32_t)CFSR);
  if (on_stack) verdict.fault_address = frame[EXCEPTION_FRAME_PC];
  port_write(&verdict, sizeof verdict);
  stop(EXIT_DONE);
}

/* Moves to a stack of its own, since the model's may be what failed. */
__attribute__((naked)) static void on_fault(void) {
  __asm__(
      "mov r0, sp\n"
      "ldr r1, =fault_stack_top\n"
      "mov sp, r1\n"
      "bl report_fault\n"
      ".ltorg");
}

/* Not inlined, so that no floating-point or vector instruction can precede on_reset's write to CPACR. */
__attribute__((noinline)) static void start(void) {
  for (uint32_t i = 0; i < distance(data_start, data_end) / 4; ++i) data_start[i] = data_load[i];
  for (uint32_t i = 0; i < distance(bss_start, bss_end) / 4; ++i) bss_start[i] = 0;
  request = file_call(SYS_OPEN, (uintptr_t)REQUEST_FILE, MODE_READ, sizeof REQUEST_FILE - 1);
  results = file_call(SYS_OPEN, (uintptr_t)RESULTS_FILE, MODE_WRITE, sizeof RESULTS_FILE - 1);
  driver_run();
  stop(EXIT_DONE);
}

void on_reset(void) {
#ifdef __ARM_FP
  CPACR |= 0xFu << 20; /* the FPU and Helium */
#endif
#ifndef __ARM_FEATURE_UNALIGNED
  CCR |= 1u << 3; /* UNALIGN_TRP: makes the M3 that runs Armv6-M code as strict as an M0 */
#endif
  __asm__ volatile("dsb\nisb" ::: "memory");
  start();
}

__attribute__((section(".vectors"), used)) static const struct {
  uint32_t *stack;
  void (*reset)(void), (*faults[13])(void), (*systick)(void);
} vectors = {stack_top, on_reset, {[0 ... 12] = on_fault}, profiler_on_systick};
