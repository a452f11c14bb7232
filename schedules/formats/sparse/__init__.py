"""Block-sparse weights, of which only the blocks that are not all zero are stored."""
