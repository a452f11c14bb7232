"""The operators that only a decoder's step has: the cache, attention over it, and the logits."""
