"""The times of a tagged customer and of the server, with their age as one more site of the train."""
