"""Integer softmax."""
