"""Graph passes on Relax, one a file."""
