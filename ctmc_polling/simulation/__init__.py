"""The third route: event simulation, from the rules of the model alone."""
