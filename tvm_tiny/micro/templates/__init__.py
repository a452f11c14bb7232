"""Project API templates. Each folder holds the script that a client starts."""
