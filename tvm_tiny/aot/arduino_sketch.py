"""The example in an Arduino library: it runs the model on zeros and prints the time."""

from tvm_tiny.interface.program import Program
from tvm_tiny.schedules.kernel.footprint import ALIGNMENT


def example_sketch(program: Program) -> str:
    lower = f"tvmgen_{program.name}"
    upper, aligned = lower.upper(), f"alignas({ALIGNMENT}) static"
    lines = [
        f"{aligned} uint8_t pool_{pool.name}[{upper}_{pool.name.upper()}_WORKSPACE_POOL_SIZE];"
        for pool in program.workspace_pools
    ]
    if pool := program.constant_pool:
        macro = f"{upper}_{pool.name.upper()}_CONSTANT_POOL"
        lines.append(f"{aligned} const uint8_t pool_{pool.name}[{macro}_SIZE] PROGMEM = {{{macro}_DATA}};")
    if program.external_pools:
        pointers = ", ".join(f"(void*)pool_{pool.name}" for pool in program.external_pools)
        lines.append(f"static struct {lower}_workspace_pools pools = {{{pointers}}};")
    if program.decoder:
        return _decoder_sketch(program, lines)
    for side, tensors in (("inputs", program.inputs), ("outputs", program.outputs)):
        if program.io_in_workspace:
            lines.append(f"struct {lower}_{side} {side} = {lower}_map_{side}(&pools);")
        else:
            lines += [f"{aligned} uint8_t data_{t.member}[{upper}_{t.member.upper()}_SIZE];" for t in tensors]
            lines.append(f"struct {lower}_{side} {side} = {{{', '.join(f'data_{t.member}' for t in tensors)}}};")
    arguments = [] if program.io_in_workspace else ["&inputs", "&outputs"]
    arguments += ["&pools"] if program.external_pools else []
    fills = "".join(f"  memset(inputs.{t.member}, 0, {upper}_{t.member.upper()}_SIZE);\n" for t in program.inputs)
    storage = "\n".join(lines)
    return f"""#include <string.h>
#include <{lower}.h>

{storage}

void setup() {{
  Serial.begin(115200);
}}

void loop() {{
  // Put your data here.
{fills}
  unsigned long start = micros();
  int32_t status = {lower}_run({", ".join(arguments)});
  unsigned long elapsed = micros() - start;

  // If the status is 0, `outputs` points to the results.
  Serial.print("status ");
  Serial.print((long)status);
  Serial.print(", microseconds ");
  Serial.println(elapsed);
  delay(1000);
}}
"""


def _decoder_sketch(program: Program, pools: list[str]) -> str:
    lower = f"tvmgen_{program.name}"
    storage = "\n".join([*pools, f"static struct {lower}_generator generator;"])
    joining = "  generator.cache.workspace_pools = pools;\n" if pools else ""
    return f"""#include <{lower}_generate.h>

{storage}

void setup() {{
  Serial.begin(115200);
{joining}}}

void loop() {{
  // Put the ids of your prompt here.
  const int32_t prompt[] = {{0}};

  {lower}_generator_reset(&generator, 0.0f, 0, 0);
  int32_t token, status = {lower}_generator_feed(&generator, prompt, sizeof prompt / sizeof *prompt);
  while (status == 0 && (status = {lower}_generator_next(&generator, &token)) == 0) {{
    Serial.print((long)token);
    Serial.print(" ");
  }}

  // A full context is the usual end.
  Serial.print("status ");
  Serial.println((long)(status == {lower.upper()}_ERROR_CONTEXT_FULL ? 0 : status));
  delay(1000);
}}
"""
