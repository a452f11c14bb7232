"""What users tensorize their own loops with."""
