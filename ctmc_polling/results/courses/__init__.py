"""What the two methods of `transient` share: the question, and the form of the answer."""
