"""A decoder's C interface: the caller's cache, and the reset, prefill and step around the main function.

That takes (token, position, *caches) and gives (logits, *caches). Each cache is updated where it lies.
"""

from collections.abc import Sequence

from tvm_tiny.interface.c_names import comment
from tvm_tiny.interface.c_types import stored_type
from tvm_tiny.interface.program import Program, Status
from tvm_tiny.schedules.kernel.footprint import ALIGNMENT

from .call_sequence import CallSequence, Value

_WORD = 4  # bytes of the length, and of a pointer on a 32-bit core
CODE_BYTES = 224


def caches(sequence: CallSequence) -> Sequence[Value]:
    """Each is a multiple of four bytes, so the struct has no gaps."""
    return sequence.inputs[2:]


def cache_offsets(sequence: CallSequence) -> dict[Value, int]:
    """From the first of them, for each cache as the main function's input and as its output."""
    offsets, end = {}, 0
    for before, after in zip(caches(sequence), sequence.outputs[1:], strict=True):
        offsets[before] = offsets[after] = end
        end += before.nbytes
    return offsets


def cache_bytes(program: Program, sequence: CallSequence) -> int:
    return _WORD * (1 + len(program.external_pools)) + sum(cache.nbytes for cache in caches(sequence))


def prefill_calls(sequence: CallSequence) -> int:
    """How many of the first calls fill the caches."""
    written = set(sequence.outputs[1:])
    return max((step + 1 for step, call in enumerate(sequence.calls) if written.intersection(call.outputs)), default=0)


def decoder_macros(program: Program) -> str:
    assert program.decoder
    upper = f"TVMGEN_{program.name.upper()}"
    return f"""/* The most tokens that a cache holds, and the number of token ids and of logits. */
#define {upper}_CONTEXT {program.decoder.context}
#define {upper}_VOCAB_SIZE {program.decoder.vocab_size}

/* The tokens do not fit what is left of the context. */
#define {upper}_ERROR_CONTEXT_FULL {Status.CONTEXT_FULL.value}
/* A token id is negative, or not below {upper}_VOCAB_SIZE. */
#define {upper}_ERROR_BAD_TOKEN {Status.BAD_TOKEN.value}"""


def decoder_declarations(program: Program, sequence: CallSequence) -> str:
    prefix, (reset, prefill, step) = f"tvmgen_{program.name}", _signatures(program)
    members = ["  uint32_t length; /* tokens so far; lower it to forget the latest */"]
    if program.external_pools:
        members.append(f"  struct {prefix}_workspace_pools workspace_pools; /* set these once; a reset keeps them */")
    for cache in caches(sequence):
        heads, positions, columns = cache.shape
        remark = comment(f"{heads} heads, {positions} positions, {columns} columns")
        members.append(f"  {stored_type(cache.dtype)} {cache.name}[{heads * positions * columns}]; {remark}")
    body = "\n".join(members)
    return f"""/* The keys and values of one text, in an order that suits the kernels. It is the caller's,
 * and too large for a stack. It may be copied, and several may take turns. All zeros is an empty one. */
struct {prefix}_cache {{
{body}
}};

/* Empties the cache. */
{reset};

/* Appends tokens without computing logits. Returns 0, or one of the errors above and appends none. */
{prefill};

/* Appends one token and writes the {prefix.upper()}_VOCAB_SIZE logits for the next.
 * Returns 0, or one of the errors above and appends none. The time grows with the cache's length. */
{step};"""


def decoder_functions(program: Program, sequence: CallSequence, memory: Sequence[str]) -> list[str]:
    """`memory` is the main function's last arguments, in terms of `workspace_pools`."""
    prefix, (reset, prefill, step) = f"tvmgen_{program.name}", _signatures(program)
    upper, stored = prefix.upper(), caches(sequence)
    first = f"(uint8_t*)cache + offsetof(struct {prefix}_cache, {stored[0].name})" if stored else "0"
    pools = ""
    if program.external_pools:
        pools = f"  const struct {prefix}_workspace_pools* const workspace_pools = &cache->workspace_pools;\n"
    for pool in program.external_pools:
        pointer = f"workspace_pools->{pool.name}"
        pools += (
            f"  if (!{pointer} || (uintptr_t){pointer} % {ALIGNMENT} != 0) return {upper}_ERROR_MISALIGNED_BUFFER;\n"
        )
    token_type = stored_type(sequence.inputs[0].dtype)
    append = f"""/* Without `logits`, the layers that only they need are skipped. */
static int32_t append(struct {prefix}_cache* cache, const int32_t* tokens, uint32_t count, float* logits) {{
{pools}  if ((uintptr_t)logits % sizeof(float) != 0) return {upper}_ERROR_MISALIGNED_BUFFER;
  if (cache->length > {upper}_CONTEXT || count > {upper}_CONTEXT - cache->length) {{
    return {upper}_ERROR_CONTEXT_FULL;
  }}
  for (uint32_t i = 0; i < count; ++i) {{
    if (tokens[i] < 0 || tokens[i] >= {upper}_VOCAB_SIZE) return {upper}_ERROR_BAD_TOKEN;
  }}
  for (uint32_t i = 0; i < count; ++i) {{
    {token_type} token = ({token_type})tokens[i];
    int32_t position = (int32_t)(cache->length + i);
    const int32_t status = {prefix}___tvm_main__(
        &token, &position, {first}, logits,
        {", ".join(memory)});
    if (status != 0) return status;
  }}
  cache->length += count;
  return 0;
}}"""
    return [
        append,
        f"{reset} {{\n  cache->length = 0;\n}}",
        f"{prefill} {{\n  return append(cache, tokens, count, 0);\n}}",
        f"{step} {{\n  return append(cache, &token, 1, logits);\n}}",
    ]


def _signatures(program: Program) -> tuple[str, str, str]:
    prefix = f"tvmgen_{program.name}"
    cache = f"struct {prefix}_cache* cache"
    return (
        f"void {prefix}_reset({cache})",
        f"int32_t {prefix}_prefill({cache}, const int32_t* tokens, uint32_t count)",
        f"int32_t {prefix}_step({cache}, int32_t token, float* logits)",
    )
