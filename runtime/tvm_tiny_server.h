/* The server through which a host runs a compiled model. It uses no heap and nothing of the C library.
 * Firmware defines the two functions of the port, sets up its clocks and serial line, and calls tvm_tiny_serve.
 */
#ifndef TVM_TINY_SERVER_H_
#define TVM_TINY_SERVER_H_

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Waits for at least one byte, stores at most `capacity`, and returns how many. Bytes may be lost while the model
 * runs: clear the receiver's overrun flag and carry on. */
uint32_t tvm_tiny_port_read(uint8_t *data, uint32_t capacity);

/* Returns once every byte has left. */
void tvm_tiny_port_write(const uint8_t *data, uint32_t bytes);

/* Never returns. */
void tvm_tiny_serve(void);

/* Optional, on a Cortex-M: as the HardFault vector, it tells the host where the core faulted and then resets it.
 * The port must then be able to write without interrupts. */
void tvm_tiny_fault_handler(void);

#ifdef __cplusplus
}
#endif

#endif
