"""What is solved: the `Problem` pytree and the benchmark ensembles."""

from jaxpt.problems._constructors import stack
from jaxpt.problems._ensembles import lattice, sk, wishart

__all__ = ["lattice", "sk", "stack", "wishart"]
