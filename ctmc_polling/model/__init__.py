"""What a polling system is: its parts, its stability and its file."""
