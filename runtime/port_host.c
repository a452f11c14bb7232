/* The port to the machine that compiles: standard input and output. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "tvm_tiny_server.h"

uint32_t tvm_tiny_port_read(uint8_t *data, uint32_t capacity) {
  for (;;) {
    const ssize_t count = read(STDIN_FILENO, data, capacity);
    if (count > 0) return (uint32_t)count;
    if (count == 0 || errno != EINTR) exit(count == 0 ? EXIT_SUCCESS : EXIT_FAILURE);
  }
}

void tvm_tiny_port_write(const uint8_t *data, uint32_t bytes) {
  for (uint32_t done = 0; done < bytes;) {
    const ssize_t count = write(STDOUT_FILENO, data + done, bytes - done);
    if (count < 0 && errno != EINTR) exit(EXIT_FAILURE);
    if (count > 0) done += (uint32_t)count;
  }
}

int main(void) { tvm_tiny_serve(); }
