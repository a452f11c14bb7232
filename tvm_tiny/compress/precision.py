"""Quicker training where the hardware allows it."""

import torch

_CPU = torch.device("cpu")


def fast_products(enabled: bool = True, *, device: torch.device = _CPU) -> torch.autocast:
    """Multiplies matrices in bfloat16 on a device that has instructions for it. On others that would be far slower."""
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        is_native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast(device.type, torch.bfloat16, enabled=enabled and is_native)
