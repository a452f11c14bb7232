"""Reading and rewriting Relax graphs, and what our passes record in them."""
