/* A frame is a header, a payload and their CRC-32, between two delimiters and escaped as in SLIP.
 * No delimiter occurs inside one, so the receiver finds the next frame after any damage, with no clock. */
#include "tvm_tiny_internal.h"

enum { DELIMITER = 0xC0, ESCAPE = 0xDB, ESCAPED_DELIMITER = 0xDC, ESCAPED_ESCAPE = 0xDD };

#define CRC_BYTES 4

static uint32_t shift_out_byte(uint32_t crc) {
  for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320u : 0);
  return crc;
}

static uint32_t word_at(const uint8_t *data) {
  return data[0] | (uint32_t)data[1] << 8 | (uint32_t)data[2] << 16 | (uint32_t)data[3] << 24;
}

/* As zlib's. Large frames mean a fast link and RAM to spare, so they get tables. */
uint32_t tvm_tiny_crc(uint32_t crc, const uint8_t *data, uint32_t bytes) {
  crc = ~crc;
#if TVM_TINY_FRAME_BYTES >= 4096
  static uint32_t tables[8][256]; /* [n][b]: byte b, then n zeros */
  if (!tables[0][1]) {
    for (uint32_t byte = 0; byte < 256; ++byte) {
      for (uint32_t n = 0, value = byte; n < 8; ++n) tables[n][byte] = value = shift_out_byte(value);
    }
  }
  for (; bytes >= 8; bytes -= 8, data += 8) {
    crc ^= word_at(data);
    crc = tables[7][crc & 255] ^ tables[6][crc >> 8 & 255] ^ tables[5][crc >> 16 & 255] ^ tables[4][crc >> 24] ^
          tables[3][data[4]] ^ tables[2][data[5]] ^ tables[1][data[6]] ^ tables[0][data[7]];
  }
#endif
  while (bytes--) crc = shift_out_byte(crc ^ *data++);
  return ~crc;
}

/* Receiving. */

static struct request received;
static uint8_t incoming[TVM_TINY_FRAME_BYTES];
static uint32_t incoming_next, incoming_end;

/* Reads up to the next delimiter. A size beyond the buffer's means that the rest was dropped. */
static uint32_t read_frame(uint8_t *frame) {
  uint32_t size = 0, next = incoming_next, end = incoming_end;
  for (bool escaped = false;;) {
    while (next == end) {
      next = 0;
      end = tvm_tiny_port_read(incoming, sizeof incoming);
    }
    uint8_t byte = incoming[next++];
    if (byte == DELIMITER) break;
    if (escaped) {
      byte = byte == ESCAPED_DELIMITER ? DELIMITER : byte == ESCAPED_ESCAPE ? ESCAPE : byte;
      escaped = false;
    } else if (byte == ESCAPE) {
      escaped = true;
      continue;
    }
    if (size < sizeof received) {
      frame[size++] = byte;
    } else {
      size = sizeof received + 1;
    }
  }
  incoming_next = next;
  incoming_end = end;
  return size;
}

const struct request *tvm_tiny_receive(void) {
  uint8_t *const frame = (uint8_t *)&received;
  for (;;) {
    const uint32_t size = read_frame(frame), checked = sizeof received.header + received.header.length;
    const bool is_whole = size == checked + CRC_BYTES && size <= sizeof received;
    if (is_whole && tvm_tiny_crc(0, frame, checked) == word_at(frame + checked)) return &received;
  }
}

/* Sending. */

static uint8_t outgoing[TVM_TINY_FRAME_BYTES];
static uint32_t outgoing_size, outgoing_crc;

void tvm_tiny_begin_frame(enum kind kind, uint32_t sequence, uint32_t length) {
  const struct header header = {PROTOCOL_VERSION, (uint8_t)kind, (uint16_t)length, sequence};
  outgoing[0] = DELIMITER;
  outgoing_size = 1;
  outgoing_crc = 0;
  tvm_tiny_append(&header, sizeof header);
}

void tvm_tiny_append(const void *data, uint32_t bytes) {
  const uint8_t *next = (const uint8_t *)data;
  uint32_t size = outgoing_size;
  outgoing_crc = tvm_tiny_crc(outgoing_crc, next, bytes);
  while (bytes--) {
    uint8_t byte = *next++;
    if (size + 3 > sizeof outgoing) { /* an escaped byte, and the last delimiter */
      tvm_tiny_port_write(outgoing, size);
      size = 0;
    }
    if (byte == DELIMITER || byte == ESCAPE) {
      outgoing[size++] = ESCAPE;
      byte = byte == DELIMITER ? ESCAPED_DELIMITER : ESCAPED_ESCAPE;
    }
    outgoing[size++] = byte;
  }
  outgoing_size = size;
}

void tvm_tiny_end_frame(void) {
  const uint32_t crc = outgoing_crc;
  tvm_tiny_append(&crc, CRC_BYTES);
  outgoing[outgoing_size++] = DELIMITER;
  tvm_tiny_port_write(outgoing, outgoing_size);
}
