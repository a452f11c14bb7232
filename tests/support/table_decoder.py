"""A decoder in plain C whose logits are looked up, so that a test decides them to the bit."""

import dataclasses

import numpy as np

import tvm_tiny
from tvm_tiny.aot.c_generation import generation_files
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Decoder, Program, Tensor
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.text import generate_tokenizer, read_tokenizer

HEADER = """
#pragma once
#include <stdint.h>
#define TVMGEN_T_CONTEXT {context}
#define TVMGEN_T_VOCAB_SIZE {vocabulary}
#define TVMGEN_T_ERROR_CONTEXT_FULL 3
#define TVMGEN_T_ERROR_BAD_TOKEN 4
struct tvmgen_t_cache {{ uint32_t length; int32_t tokens[{context}]; }};
void tvmgen_t_reset(struct tvmgen_t_cache* cache);
int32_t tvmgen_t_prefill(struct tvmgen_t_cache* cache, const int32_t* tokens, uint32_t count);
int32_t tvmgen_t_step(struct tvmgen_t_cache* cache, int32_t token, float* logits);
"""
SOURCE = """
#include <string.h>
#include "tvmgen_t.h"
static const uint32_t rows[] = {{{bits}}};
void tvmgen_t_reset(struct tvmgen_t_cache* cache) {{ cache->length = 0; }}
int32_t tvmgen_t_prefill(struct tvmgen_t_cache* cache, const int32_t* tokens, uint32_t count) {{
  if (count > TVMGEN_T_CONTEXT - cache->length) return 3;
  for (uint32_t i = 0; i < count; ++i) cache->tokens[cache->length++] = tokens[i];
  return 0;
}}
int32_t tvmgen_t_step(struct tvmgen_t_cache* cache, int32_t token, float* logits) {{
  if (tvmgen_t_prefill(cache, &token, 1)) return 3;
  const int32_t* tokens = cache->tokens;
  const uint32_t position = cache->length - 1;
  (void)tokens, (void)position;
  memcpy(logits, rows + (uint32_t)({row}) % {count} * TVMGEN_T_VOCAB_SIZE, 4 * TVMGEN_T_VOCAB_SIZE);
  return 0;
}}
"""


def table_program(rows, row="token", *, core="host", context=16, tokenizer=None):
    """`row` is C that picks one of `rows` from `token`, `position` and all `tokens` so far."""
    rows = np.float32(rows)
    count, vocabulary = rows.shape
    bits = ",".join(f"{word}u" for word in rows.view(np.uint32).ravel())
    files = {
        f"{INCLUDE_FOLDER}/tvmgen_t.h": HEADER.format(context=context, vocabulary=vocabulary),
        f"{SOURCE_FOLDER}/t_lib0.c": SOURCE.format(bits=bits, row=row, count=count),
    }
    if tokenizer:
        files |= generate_tokenizer(read_tokenizer(tokenizer), "t").files
    tensors = (Tensor("input_ids", "token", (1, 1), "int32"),), (Tensor("y", "logits", (1, 1, vocabulary), "float32"),)
    program = Program("t", CORES[core], *tensors, files, decoder=Decoder(context, vocabulary, 4 + 4 * context))
    return dataclasses.replace(program, files=files | generation_files(program))


def table_module(*arguments, **options):
    return tvm_tiny.Module(table_program(*arguments, **options), None)
