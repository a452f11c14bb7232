"""Small C functions that stand for TIR operations which C lacks. A source file gets only those that it uses."""

import re
from string import Template

from tvm_tiny.interface.program import Status

from .c_maths import MATHS

# $type is a C type and $name the function's name, which ends in that type.
_TEMPLATES = {
    "min": "$type $name($type a, $type b) { return a < b ? a : b; }",
    "max": "$type $name($type a, $type b) { return a > b ? a : b; }",
    "floor_div": "$type $name($type a, $type b) { return a / b - (a % b != 0 && (a < 0) != (b < 0)); }",
    "floor_mod": "$type $name($type a, $type b) { return a % b + (a % b != 0 && (a < 0) != (b < 0) ? b : 0); }",
    "leading_zeros": """int32_t $name($type value) {
#ifdef __GNUC__
  return value ? __builtin_clz((uint32_t)value) : 32;
#else
  int32_t count = 32;
  for (uint32_t rest = (uint32_t)value; rest; rest >>= 1) --count;
  return count;
#endif
}""",
    "checked_index": f"""int32_t $name(int32_t* status, $type index, int32_t extent) {{
  if (index >= 0 && index < extent) return (int32_t)index;
  *status = {Status.INDEX_OUT_OF_RANGE.value};
  return 0;
}}""",
    "bits_of": "uint32_t $name(float value) { union { float f; uint32_t u; } x = {value}; return x.u; }",
    "from_bits": "float $name(uint32_t bits) { union { uint32_t u; float f; } x = {bits}; return x.f; }",
    "load": """float $name(uint16_t half) {
#if defined(__ARM_FP) && defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
  union { uint32_t u; float f; } x = {half};
  __asm__("vcvtb.f32.f16 %0, %0" : "+t"(x.f));
  return x.f;
#else
  union { uint32_t u; float f; } x = {(uint32_t)(half & 0x7FFF) << 13};
  if (x.u >= 0x0F800000u) x.u |= 0x7F800000u; /* infinity or NaN */
  else if (x.u >= 0x00800000u) x.u += 0x38000000u;
  else x.f = (float)(half & 0x3FF) * 0x1p-24f;
  return half & 0x8000 ? -x.f : x.f;
#endif
}""",
    "store": """uint16_t $name(float value) {
  union { float f; uint32_t u; } x = {value};
  uint32_t sign = x.u >> 16 & 0x8000;
  x.u &= 0x7FFFFFFFu;
  if (x.u >= 0x47800000u) return (uint16_t)(sign | (x.u > 0x7F800000u ? 0x7E00 : 0x7C00));
  if (x.u < 0x38800000u) { /* subnormal: the sum's last place is 2^-24 */
    x.f += 0.5f;
    return (uint16_t)(sign | (x.u & 0x7FF));
  }
  return (uint16_t)(sign | (x.u - 0x38000000u + 0xFFF + (x.u >> 13 & 1)) >> 13); /* ties to even */
}""",
}


class Support:
    def __init__(self) -> None:
        self._definitions: dict[str, str] = {}
        self.maths: dict[str, str] = {}  # definitions by operation, each after those that it calls

    def function(self, operation: str, dtype: str, c_type: str) -> str:
        """The function's name; its definition is kept for `definitions`."""
        name = f"{operation}_{dtype}"
        self._definitions[name] = "TVMGEN_INLINE " + Template(_TEMPLATES[operation]).substitute(name=name, type=c_type)
        return name

    def maths_function(self, operation: str) -> str:
        """The name of a function of `MATHS`."""
        name, body = f"{operation}_float32", MATHS[operation]
        for callee in re.findall(r"(\w+)_float32\(", body):
            if callee in MATHS:
                self.maths_function(callee)
            else:
                self.function(callee, "float32", "float")
        self.maths.setdefault(operation, f"TVMGEN_KERNEL float {name}(float x) {{{body}\n}}")
        return name

    def definitions(self) -> list[str]:
        return [self._definitions[name] for name in sorted(self._definitions)] + list(self.maths.values())
