/* The port to the UART of Arm's MPS2 and MPS3 boards, and the pattern for any other: change the registers. */
#include "tvm_tiny_server.h"

#ifndef UART_ADDRESS
#define UART_ADDRESS 0x40004000
#endif
#ifndef CLOCK_HZ
#define CLOCK_HZ 25000000
#endif
#define BAUD_RATE 115200

struct uart {
  uint32_t data, state, control, interrupts, divider;
};

#define UART ((volatile struct uart *)UART_ADDRESS)

enum { SENDING = 1, RECEIVED = 2, RECEIVER_OVERRUN = 8 };
enum { ENABLE_SENDER = 1, ENABLE_RECEIVER = 2 };

uint32_t tvm_tiny_port_read(uint8_t *data, uint32_t capacity) {
  (void)capacity;
  if (UART->state & RECEIVER_OVERRUN) UART->state = RECEIVER_OVERRUN; /* writing 1 clears it */
  while (!(UART->state & RECEIVED)) {
  }
  *data = (uint8_t)UART->data;
  return 1;
}

void tvm_tiny_port_write(const uint8_t *data, uint32_t bytes) {
  for (uint32_t i = 0; i < bytes; ++i) {
    UART->data = data[i];
    while (UART->state & SENDING) {
    }
  }
}

int main(void) {
  UART->divider = CLOCK_HZ / BAUD_RATE;
  UART->control = ENABLE_SENDER | ENABLE_RECEIVER;
  (void)UART->data; /* drops what came before */
  tvm_tiny_serve();
}
