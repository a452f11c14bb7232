/* The port to an emulator's standard input and output, which moves bytes in bulk. */
#include "tvm_tiny_server.h"

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { MODE_READ = 0, MODE_WRITE = 4 };
enum { EXIT_DONE = 0x20026 };

#define CONSOLE ":tt"

static uint32_t input, output;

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

/* SYS_READ and SYS_WRITE return how many bytes they left undone: all of them, once the host has gone. */
static uint32_t transfer(uint32_t operation, uint32_t file, const uint8_t *data, uint32_t bytes) {
  const uint32_t undone = file_call(operation, file, (uintptr_t)data, bytes);
  if (undone >= bytes) semihost(SYS_EXIT, EXIT_DONE);
  return bytes - undone;
}

uint32_t tvm_tiny_port_read(uint8_t *data, uint32_t capacity) { return transfer(SYS_READ, input, data, capacity); }

void tvm_tiny_port_write(const uint8_t *data, uint32_t bytes) {
  for (uint32_t done = 0; done < bytes;) done += transfer(SYS_WRITE, output, data + done, bytes - done);
}

int main(void) {
  input = file_call(SYS_OPEN, (uintptr_t)CONSOLE, MODE_READ, sizeof CONSOLE - 1);
  output = file_call(SYS_OPEN, (uintptr_t)CONSOLE, MODE_WRITE, sizeof CONSOLE - 1);
  tvm_tiny_serve();
}
