"""From a whole-sequence model, or one with past keys and values, to a step over a static cache."""
