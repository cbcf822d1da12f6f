"""Work across routes."""
