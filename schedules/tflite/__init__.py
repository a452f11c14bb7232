"""Operators that exist to give TFLite Micro's bits."""
