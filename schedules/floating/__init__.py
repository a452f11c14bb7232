"""Kernels for layers whose activations are float32."""
