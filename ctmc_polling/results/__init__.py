"""What every method returns: estimates, the four kinds of law, and tables."""
