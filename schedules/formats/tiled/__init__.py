"""Dense int8 and int4 weights, packed in the order that a register tile reads them."""
