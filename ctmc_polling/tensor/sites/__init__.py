"""One queue as a site of the train: its states and its linear maps."""
