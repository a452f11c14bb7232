"""`compile`: its options, its pipeline and its budget."""
