"""What can happen in a model, as events that are local to a queue."""
