"""The board template."""
