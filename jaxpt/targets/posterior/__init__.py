"""A prior and a tempered likelihood, with moves that adapt to each rung."""
