"""What a visit does to its own queue, jointly with how long it takes."""
