"""Pairs of spins, with no constraint: the couplings, their kernels, presolve and descent."""
