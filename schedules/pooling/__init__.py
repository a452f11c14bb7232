"""Maxima, sums and means over windows and rows."""
