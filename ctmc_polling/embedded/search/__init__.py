"""The search for an approximation that meets `tol`."""
