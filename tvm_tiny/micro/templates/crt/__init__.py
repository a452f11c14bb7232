"""The crt template."""
