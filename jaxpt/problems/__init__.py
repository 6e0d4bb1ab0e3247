"""What is solved: the `Problem` pytree and the benchmark ensembles."""

from jaxpt.problems._constructors import stack
from jaxpt.problems._ensembles import lattice, p_spin, random_sat, sk, wishart, xorsat

__all__ = ["lattice", "p_spin", "random_sat", "sk", "stack", "wishart", "xorsat"]
