"""Integer operators as TIR: definitions, schedules, intrinsics and weight packing."""
