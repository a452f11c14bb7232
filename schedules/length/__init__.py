"""Run-time length: kernels that stop after the last real token of a padded window."""
