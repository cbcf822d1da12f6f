"""The laws that a solved chain gives, their errors, and the larger chains that a question may need."""
