/* Starts main on QEMU's mps2-an386, and makes its result the emulator's exit status. */
#include <stdint.h>

extern uint32_t stack_top[], bss_start[], bss_end[], data_load[], data_start[], data_end[];
int main(void);

static void stop(int failed) {
  register uint32_t operation __asm__("r0") = 0x18;
  register uint32_t reason __asm__("r1") = failed ? 0x20023 : 0x20026;
  __asm__ volatile("bkpt 0xAB" : : "r"(operation), "r"(reason));
}

static void on_fault(void) { stop(1); }

uintptr_t __stack_chk_guard = 0x5AFE5AFE;
__attribute__((noreturn)) void __stack_chk_fail(void) {
  for (;;) stop(1);
}

__attribute__((no_stack_protector)) void on_reset(void) {
  *(volatile uint32_t*)0xE000ED88 = 0xF << 20; /* turns the FPU on */
  for (uint32_t *to = data_start, *from = data_load; to < data_end;) *to++ = *from++;
  for (uint32_t* to = bss_start; to < bss_end;) *to++ = 0;
  stop(main());
}

__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {
    (uintptr_t)stack_top, (uintptr_t)on_reset, (uintptr_t)on_fault, (uintptr_t)on_fault};
