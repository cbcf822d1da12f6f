"""Relations between transforms, for laws from any method."""
