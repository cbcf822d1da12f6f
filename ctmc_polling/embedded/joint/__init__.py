"""The joint law of all queues at the instants of the route, and its fixed point."""
