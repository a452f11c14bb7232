"""The qemu template."""
