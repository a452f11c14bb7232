"""Assembly as the core sees it: what each instruction touches, when it can issue, and the order that is fastest."""
