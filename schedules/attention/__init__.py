"""Fused int8 attention."""
