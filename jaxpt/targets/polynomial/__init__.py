"""Products of any number of spins or bits, and clauses."""
