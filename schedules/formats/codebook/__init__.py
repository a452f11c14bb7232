"""2-bit weights, each an index into the four centroids of its group."""
