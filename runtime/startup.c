/* Starts an emulated Cortex-M, and measures what needs the memory map: the model's size, arena and stack. */
#include "tvm_tiny_internal.h"

#define CCR REGISTER(0xE000ED14)
#define CPACR REGISTER(0xE000ED88)

#define STACK_PAINT 0xC3A55A3Cu
#define EXCEPTION_FRAME_WORDS 8

/* From cortex_m.ld. The last two are sizes, carried as addresses. */
extern uint32_t stack_limit[], stack_top[], data_load[], data_start[], data_end[], bss_start[], bss_end[];
extern uint8_t arena_guard_start[], arena_start[], arena_end[], arena_guard_end[];
extern uint8_t model_flash_bytes[], model_ram_bytes[];

int main(void);
__attribute__((weak)) void SysTick_Handler(void); /* the profiler's */

static uint32_t distance(const volatile void *from, const volatile void *to) {
  return (uintptr_t)to - (uintptr_t)from;
}

static int32_t run_measuring_stack(int32_t (*function)(void), struct verdict *verdict) {
  volatile uint32_t *top, *word;
  __asm__ volatile("mov %0, sp" : "=r"(top));
  for (word = stack_limit; word < top; ++word) *word = STACK_PAINT;
  const int32_t status = function();
  for (word = stack_limit; word < top && *word == STACK_PAINT;) ++word;
  if (word == stack_limit) verdict->outcome = STACK_OVERFLOW;
  verdict->stack_bytes = distance(word, top);
  return status;
}

__attribute__((used)) static void report_fault(const uint32_t *frame) {
  const bool on_stack = frame >= stack_limit && frame + EXCEPTION_FRAME_WORDS <= stack_top;
  tvm_tiny_fail(on_stack ? FAULT : STACK_OVERFLOW, CFSR, on_stack ? frame[EXCEPTION_FRAME_PC] : 0);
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
  struct machine *machine = &tvm_tiny_machine;
  machine->flash_bytes = (uintptr_t)model_flash_bytes;
  machine->static_ram_bytes = (uintptr_t)model_ram_bytes;
  machine->arena.start = arena_start;
  machine->arena.before = distance(arena_guard_start, arena_start);
  machine->arena.bytes = distance(arena_start, arena_end);
  machine->arena.after = distance(arena_end, arena_guard_end);
  machine->run_measuring_stack = run_measuring_stack;
  main();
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
} vectors = {stack_top, on_reset, {[0 ... 12] = on_fault}, SysTick_Handler};
