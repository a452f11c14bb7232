"""C sources and the linker script that run a compiled model on the host or an emulated core."""
