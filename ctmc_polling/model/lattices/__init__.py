"""Times with finitely many values, and the offsets between them that a model never forgets."""
