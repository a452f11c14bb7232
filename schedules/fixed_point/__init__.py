"""Quantised numbers, and the integer arithmetic that rescales them."""
