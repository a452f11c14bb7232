"""The C server that lets a host test a compiled model, with its ports and the start-up code of the emulated boards."""
