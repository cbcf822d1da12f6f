"""The third method: event simulation, from the rules of the model alone."""
