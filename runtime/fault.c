/* Tells the host of a fault, and resets the core so that the firmware serves again. */
#include "tvm_tiny_internal.h"

#ifdef CORTEX_M

#define AIRCR REGISTER(0xE000ED0C)

void tvm_tiny_fail(enum outcome outcome, uint32_t detail, uint32_t address) {
  static struct verdict failure;
  failure.outcome = outcome;
  failure.detail = (int32_t)detail;
  failure.fault_address = address;
  tvm_tiny_begin_frame(FAULTED, 0, sizeof failure);
  tvm_tiny_append(&failure, sizeof failure);
  tvm_tiny_end_frame();
  __asm__ volatile("dsb" ::: "memory");
  AIRCR = 0x05FA0004; /* the key, and SYSRESETREQ */
  for (;;) {
  }
}

/* Only the mainline cores say why they faulted. */
__attribute__((used)) void tvm_tiny_report_exception(const uint32_t *frame) {
  tvm_tiny_fail(FAULT, __ARM_ARCH_ISA_THUMB >= 2 ? CFSR : 0, frame[EXCEPTION_FRAME_PC]);
}

/* Bit 2 of the return code says which stack holds the exception's frame. */
__attribute__((naked)) void tvm_tiny_fault_handler(void) {
  __asm__(
      ".syntax unified\n"
      "mrs r0, msp\n"
      "mov r1, lr\n"
      "lsls r1, r1, #29\n"
      "bpl 1f\n"
      "mrs r0, psp\n"
      "1: bl tvm_tiny_report_exception");
}

#endif
