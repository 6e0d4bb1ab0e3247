"""A user's own system, with its own move."""
