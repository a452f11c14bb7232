"""What a compiled model looks like from C."""
