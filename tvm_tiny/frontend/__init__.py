"""From model files to Relax."""
