"""The simulator over time: independent runs from the start."""
