"""Microkernel bodies for Helium (Cortex-M55, M85): sixteen 8-bit products an instruction."""
