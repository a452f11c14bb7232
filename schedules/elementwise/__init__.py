"""Operators in which each result depends on one element of each input, or on a pair."""
