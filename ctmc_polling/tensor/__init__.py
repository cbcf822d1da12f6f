"""The stationary law as a tensor train, whose size grows linearly with the queues."""
