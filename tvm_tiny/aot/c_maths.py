"""Single-precision functions in place of the C library's.

Newlib's set errno, which puts data in RAM, and each library rounds in its own way. These are within three units in
the last place, and give the same bits on every core.
"""

from collections.abc import Sequence


def _horner(variable: str, coefficients: Sequence[float], depth: int = 1) -> str:
    """Statements that leave a polynomial's value in `sum`. The highest power comes first."""
    first, *rest = coefficients
    steps = [f"sum = sum * {variable} {'-' if c < 0 else '+'} {abs(c):#.9g}f;" for c in rest]
    return ("\n" + "  " * depth).join([f"float sum = {first:#.9g}f;", *steps])


# Least-squares fits: of erf(x) / x - 1 by x^2 on [0, 1], and of log(1 - erf(x)) by x - 1 on [1, 4].
_ERF_NEAR = (7.88128323e-5, -8.01848946e-4, 5.18926987e-3, -0.0268543057, 0.112835969, -0.376126268, 0.128379166)
_ERF_FAR = (1.63038645e-4, -1.7415494e-3, 9.7767037e-3, -0.0414323631, -0.843136358, -2.63896503, -1.84960556)

# Bodies of `float <name>_float32(float x)`. Log 2 is split in two, so that a small multiple of its first part is exact.
MATHS = {
    "exp": f"""
  if (!(x < 89.0f)) return x * INFINITY;
  if (x < -104.0f) return 0.0f;
  const int32_t n = (int32_t)(x * 1.44269504f + 200.5f) - 200;
  const float r = (x - (float)n * 0.693359375f) + (float)n * 2.12194440e-4f;
  {_horner("r", [1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2])}
  /* 2^n in two factors, since it may be subnormal or too large itself. */
  const float first = from_bits_float32((uint32_t)(n / 2 + 127) << 23);
  return (sum * r * r + r + 1.0f) * first * from_bits_float32((uint32_t)(n - n / 2 + 127) << 23);""",
    "log": f"""
  if (!(x > 0.0f)) return x == 0.0f ? -INFINITY : NAN;
  if (x == INFINITY) return x;
  const int32_t is_subnormal = x < 0x1p-126f;
  /* x = (1 + f) 2^n, with 1 + f between the square roots of 1/2 and 2. */
  const uint32_t bits = bits_of_float32(is_subnormal ? x * 0x1p24f : x) + (0x3F800000u - 0x3F3504F3u);
  const float n = (float)((int32_t)(bits >> 23) - 127 - 24 * is_subnormal);
  const float f = from_bits_float32((bits & 0x7FFFFFu) + 0x3F3504F3u) - 1.0f;
  const float s = f / (2.0f + f), z = s * s;
  {_horner("z", [2 / 9, 2 / 7, 2 / 5, 2 / 3])}
  return (f - (s * (f - sum * z) + n * 2.12194440e-4f)) + n * 0.693359375f;""",
    "log1p": """
  const float rounded = 1.0f + x;
  if (rounded == 1.0f || x == INFINITY) return x;
  return log_float32(rounded) * (x / (rounded - 1.0f));""",
    "tanh": """
  const float z = x * x;
  if (z < 0.5f) return x - x * z * (315.0f + 14.0f * z) / (945.0f + z * (420.0f + 15.0f * z)); /* Lambert's fraction */
  const float size = 1.0f - 2.0f / (exp_float32(x < 0.0f ? -2.0f * x : 2.0f * x) + 1.0f);
  return x < 0.0f ? -size : size;""",
    "erf": f"""
  const float z = x * x, beyond = (x < 0.0f ? -x : x) - 1.0f;
  if (z >= 16.0f) return x < 0.0f ? -1.0f : 1.0f;
  if (z < 1.0f) {{
    {_horner("z", _ERF_NEAR, 2)}
    return x + x * sum;
  }}
  {_horner("beyond", _ERF_FAR)}
  const float size = 1.0f - exp_float32(sum);
  return x < 0.0f ? -size : size;""",
    "sqrt": """
#if defined(__ARM_FP) && defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
  __asm__("vsqrt.f32 %0, %0" : "+t"(x));
  return x;
#else
  if (x < 0.0f) return NAN;
  if (!(x > 0.0f && x < INFINITY)) return x;
  const uint32_t is_subnormal = x < 0x1p-126f, bits = bits_of_float32(is_subnormal ? x * 0x1p24f : x);
  const uint32_t exponent = (bits >> 23) + 127 - 24 * is_subnormal;
  uint32_t rest = ((bits & 0x7FFFFFu) | 0x800000u) << (1 + (exponent & 1)), twice_root = 0;
  for (uint32_t bit = 0x1000000u; bit; bit >>= 1, rest <<= 1) { /* 25 bits; no root lies half way between floats */
    if (rest >= twice_root + bit) {
      rest -= twice_root + bit;
      twice_root += 2 * bit;
    }
  }
  return from_bits_float32(((exponent / 2 - 1) << 23) + ((twice_root + 2) >> 2));
#endif""",
}
