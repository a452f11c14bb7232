/* Answers the host's requests. Inputs travel as one run of bytes, in the model's order, and so do outputs.
 * It calls nothing in the C library, so that all of the library that is linked counts as the model's. */
#include "tvm_tiny_internal.h"

static bool connected;
static uint32_t last_sequence, loaded_bytes;
static struct verdict last_verdict;
struct call tvm_tiny_call;

static uint32_t smaller(uint32_t a, uint32_t b) { return a < b ? a : b; }

static uint32_t total_bytes(const struct region *regions, uint32_t count) {
  uint32_t total = 0;
  while (count--) total += regions[count].bytes;
  return total;
}

static void send_empty(enum kind kind, uint32_t sequence) {
  tvm_tiny_begin_frame(kind, sequence, 0);
  tvm_tiny_end_frame();
}

static void greet(void) {
  const struct model *model = &tvm_tiny_model;
  const uint32_t facts[] = {TVM_TINY_FRAME_BYTES, model->description_bytes, tvm_tiny_machine.flash_bytes,
                            tvm_tiny_machine.static_ram_bytes, model->max_layers};
  tvm_tiny_begin_frame(REPLY, last_sequence, sizeof model->fingerprint + sizeof facts);
  tvm_tiny_append(model->fingerprint, sizeof model->fingerprint);
  tvm_tiny_append(facts, sizeof facts);
  tvm_tiny_end_frame();
}

/* Refuses a gap or an excess, and for RUN a shortfall. */
static bool load(const struct request *request) {
  const struct region *region = tvm_tiny_model.regions;
  const uint32_t total = total_bytes(region, tvm_tiny_model.inputs);
  uint32_t offset = request->offset, left = request->header.length - (uint32_t)sizeof request->offset;
  if ((offset != 0 && offset != loaded_bytes) || left > total - offset) return false;
  if (request->header.kind == RUN && offset + left != total) return false;
  if (offset == 0) tvm_tiny_prepare();
  loaded_bytes = request->header.kind == RUN ? 0 : offset + left;
  for (const uint8_t *data = request->data; left; ++region) {
    const uint32_t skipped = smaller(offset, region->bytes), bytes = smaller(left, region->bytes - skipped);
    uint8_t *place = region->start + skipped;
    for (uint32_t i = 0; i < bytes; ++i) place[i] = data[i];
    data += bytes;
    left -= bytes;
    offset -= skipped;
  }
  return true;
}

/* As much as a frame holds, from `offset` on. */
static void send_outputs(uint32_t offset, uint32_t verdict_bytes) {
  const struct region *region = tvm_tiny_model.regions + tvm_tiny_model.inputs;
  const uint32_t total = total_bytes(region, tvm_tiny_model.outputs);
  uint32_t left = smaller(total - smaller(offset, total), TVM_TINY_FRAME_BYTES);
  tvm_tiny_begin_frame(REPLY, last_sequence, verdict_bytes + left);
  tvm_tiny_append(&last_verdict, verdict_bytes);
  for (; left; ++region) {
    const uint32_t skipped = smaller(offset, region->bytes), bytes = smaller(left, region->bytes - skipped);
    tvm_tiny_append(region->start + skipped, bytes);
    left -= bytes;
    offset -= skipped;
  }
  tvm_tiny_end_frame();
}

static void send_part(const void *data, uint32_t total, uint32_t offset) {
  const uint32_t bytes = smaller(total - smaller(offset, total), TVM_TINY_FRAME_BYTES);
  tvm_tiny_begin_frame(REPLY, last_sequence, bytes);
  if (bytes) tvm_tiny_append((const uint8_t *)data + offset, bytes);
  tvm_tiny_end_frame();
}

static void make_call(const struct request *request) {
  struct call *call = &tvm_tiny_call;
  call->operation = request->offset;
  call->data = request->data;
  call->bytes = request->header.length - (uint32_t)sizeof request->offset;
  call->answer_bytes = 0;
  call->loaded_inputs = false;
  tvm_tiny_prepare();
  tvm_tiny_call_and_check(&last_verdict);
  loaded_bytes = call->loaded_inputs ? total_bytes(tvm_tiny_model.regions, tvm_tiny_model.inputs) : 0;
}

/* The verdict, the answer's size, and as much of the answer as a frame holds. */
static void send_answer(void) {
  const struct call *call = &tvm_tiny_call;
  const uint32_t bytes = smaller(call->answer_bytes, TVM_TINY_FRAME_BYTES);
  tvm_tiny_begin_frame(REPLY, last_sequence, sizeof last_verdict + sizeof call->answer_bytes + bytes);
  tvm_tiny_append(&last_verdict, sizeof last_verdict);
  tvm_tiny_append(&call->answer_bytes, sizeof call->answer_bytes);
  if (bytes) tvm_tiny_append(call->answer, bytes);
  tvm_tiny_end_frame();
}

/* A repeated request is answered again but not obeyed again, so a lost reply never runs the model twice. */
static bool obey(const struct request *request) {
  const struct model *model = &tvm_tiny_model;
  const uint8_t kind = request->header.kind;
  const bool repeated = request->header.sequence == last_sequence;
  if (!repeated && request->header.sequence != last_sequence + 1) return false;
  const uint8_t last_kind = model->call ? READ_ANSWER : READ_DESCRIPTION;
  if (kind < LOAD || kind > last_kind || request->header.length < sizeof request->offset) return false;
  if (!repeated && kind <= RUN && !load(request)) return false;
  last_sequence = request->header.sequence;
  if (kind == LOAD) {
    send_empty(REPLY, last_sequence);
  } else if (kind == RUN) {
    if (!repeated) tvm_tiny_run_and_check(&last_verdict);
    send_outputs(0, sizeof last_verdict);
  } else if (kind == READ_OUTPUTS) {
    send_outputs(request->offset, 0);
  } else if (kind == READ_COSTS) {
    const uint32_t layers = smaller(last_verdict.layers, model->max_layers);
    send_part(model->costs, layers * (uint32_t)sizeof *model->costs, request->offset);
  } else if (kind == CALL) {
    if (!repeated) make_call(request);
    send_answer();
  } else if (kind == READ_ANSWER) {
    send_part(tvm_tiny_call.answer, tvm_tiny_call.answer_bytes, request->offset);
  } else {
    send_part(model->description, model->description_bytes, request->offset);
  }
  return true;
}

void tvm_tiny_serve(void) {
  tvm_tiny_model.bind();
  send_empty(STARTED, 0);
  for (;;) {
    const struct request *request = tvm_tiny_receive();
    const struct header *header = &request->header;
    if (header->kind >= REPLY) continue; /* the line echoes */
    if (header->version != PROTOCOL_VERSION) {
      send_empty(REFUSED, header->sequence);
    } else if (header->kind == HELLO) {
      connected = true;
      last_sequence = header->sequence;
      loaded_bytes = 0;
      greet();
    } else if (!connected) {
      send_empty(STARTED, header->sequence);
    } else if (!obey(request)) {
      send_empty(REFUSED, header->sequence);
    }
  }
}
