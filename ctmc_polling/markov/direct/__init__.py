"""Sparse Grassmann-Taksar-Heyman (GTH) elimination, which never subtracts and cannot underflow."""
