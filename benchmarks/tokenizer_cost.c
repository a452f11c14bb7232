/* Firmware for QEMU that encodes and decodes each text of texts.h. For each it prints a line of hexadecimal numbers:
 * both statuses, the SysTick ticks of each call, the bytes of stack, the length of the decoded text, and the ids. */
#include "tvmgen_default_tokenizer.h"
#include "texts.h"

#define SYSTICK ((volatile uint32_t*)0xE000E010) /* control, reload, count */
#define PAINT 0xC3A55A3Cu
#define PAINTED_WORDS 1024

extern uint32_t bss_start[], bss_end[], stack_top[];
static int32_t ids[4096];
static char decoded[16384];

static void semihost(uint32_t operation, uintptr_t argument) {
  register uint32_t r0 __asm__("r0") = operation;
  register uintptr_t r1 __asm__("r1") = argument;
  __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number, char then) {
  char text[10] = {[8] = then};
  for (int i = 7; i >= 0; --i, number >>= 4) text[i] = "0123456789abcdef"[number & 15];
  semihost(0x04, (uintptr_t)text);
}

__attribute__((noinline)) static void measure(const uint8_t* text, uint32_t bytes) {
  volatile uint32_t *top, *word;
  uint32_t count, length;
  __asm__ volatile("mov %0, sp" : "=r"(top));
  for (word = top - PAINTED_WORDS; word < top; ++word) *word = PAINT;
  const uint32_t start = SYSTICK[2];
  const int32_t encoding = tvmgen_default_encode((const char*)text, bytes, 0, ids, 4096, &count);
  const uint32_t middle = SYSTICK[2];
  const int32_t decoding = tvmgen_default_decode(ids, count, 0, decoded, sizeof decoded, &length);
  const uint32_t end = SYSTICK[2];
  for (word = top - PAINTED_WORDS; word < top && *word == PAINT;) ++word;
  print(encoding, ' ');
  print(decoding, ' ');
  print((start - middle) & 0xFFFFFF, ' ');
  print((middle - end) & 0xFFFFFF, ' ');
  print(4 * (top - word), ' ');
  print(length, count ? ' ' : '\n');
  for (uint32_t i = 0; i < count; ++i) print(ids[i], i + 1 < count ? ' ' : '\n');
}

static void on_fault(void) { semihost(0x18, 0x20023); }

void on_reset(void) {
#ifdef __ARM_FP
  *(volatile uint32_t*)0xE000ED88 = 0xF << 20; /* turns the FPU on */
#endif
  /* Not zero: no result may depend on what the memory held. */
  for (volatile uint32_t* word = bss_start; word < bss_end; ++word) *word = PAINT;
  SYSTICK[1] = 0xFFFFFF;
  SYSTICK[0] = 5;
  for (uint32_t i = 0; i + 1 < sizeof starts / sizeof *starts; ++i) measure(texts + starts[i], starts[i + 1] - starts[i]);
  semihost(0x18, 0x20026);
}

__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {
    (uintptr_t)stack_top, (uintptr_t)on_reset, (uintptr_t)on_fault, (uintptr_t)on_fault};
