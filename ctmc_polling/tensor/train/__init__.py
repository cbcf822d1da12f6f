"""The alternating sweeps that find a train of a given rank."""
