"""From a lowered module to C with one static arena, and its archive."""
