"""`jaxpt.Posterior`: a prior and a likelihood."""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jaxpt._types import Key, Scalar, Tree
from jaxpt.problems._statement import Statement

RANDOM_WALK = "random_walk"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """A Bayesian model for `infer`: the density prior × likelihood, whose integral is the evidence.

    The functions are written in JAX, for one set of parameters. Only the likelihood is tempered.

    Args:
        sample_prior: `sample_prior(key)` returns parameters: an array, or any pytree of arrays.
            Those of an integer or boolean type are discrete.
        log_prior: `log_prior(parameters)` returns the log density of those draws, up to a
            constant, and `-inf` outside their support.
        log_likelihood: `log_likelihood(parameters)` returns one number. NaN counts as `-inf`.
        data: A pytree of arrays. If given, it is the second argument of `log_likelihood`, and is
            traced, so that other data of the same shapes need no new compiling.
        move: By default Hamiltonian Monte Carlo, with a random walk for discrete parameters and
            for likelihoods that JAX cannot differentiate. "random_walk" never uses a gradient.
            A function `move(key, parameters, beta)` returns new parameters, and must leave
            prior × likelihood^beta unchanged. If it requires a fourth argument, that is `data`.

    Example:
        >>> import jax, jaxpt
        >>> from jax.scipy.stats import norm
        >>> posterior = jaxpt.Posterior(
        ...     sample_prior=lambda key: {"mean": jax.random.normal(key)},
        ...     log_prior=lambda p: norm.logpdf(p["mean"]),
        ...     log_likelihood=lambda p, y: norm.logpdf(y, p["mean"]).sum(),
        ...     data=jax.numpy.array([0.8, 1.3]),
        ... )

    Reference:
        Surjanovic et al., Pigeons.jl, arXiv:2308.09769.
    """

    sample_prior: Callable[[Key], Tree]
    log_prior: Callable[[Tree], Scalar]
    log_likelihood: Callable[..., Scalar]
    data: Tree = None
    move: Callable[..., Tree] | str | None = None

    def __post_init__(self) -> None:
        for name in ("sample_prior", "log_prior", "log_likelihood"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"a posterior's {name} must be a function, not {function!r}")
        if not (callable(self.move) or self.move in (None, RANDOM_WALK)):
            raise ValueError(f'move must be a function, "{RANDOM_WALK}" or None, not {self.move!r}')

    @staticmethod
    def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Posterior":
        """Return the posterior of a NumPyro model.

        Latent sites are the prior, which must be proper. Observed sites and factors are the
        likelihood. The draws of `infer` keep the model's names, supports, plates and deterministic
        sites, while the functions of the result work on unconstrained values.

        Args:
            model: A NumPyro model.
            args, kwargs: What to call it with. Arrays are traced, if the model allows that.

        Example:
            >>> import jaxpt, numpyro, numpyro.distributions as dist
            >>> def coin(heads):
            ...     chance = numpyro.sample("chance", dist.Beta(1, 1))
            ...     numpyro.sample("heads", dist.Binomial(10, chance), obs=heads)
            >>> posterior = jaxpt.Posterior.from_numpyro(coin, heads=7)

        Reference:
            Phan, Pradhan and Jankowiak, arXiv:1912.11554.
        """
        require_extra("numpyro")
        from jaxpt.problems._numpyro import statement_of_model

        stated = statement_of_model(model, args, kwargs)
        functions: tuple[Callable[..., Tree], ...] = stated[:3]
        sample, prior, likelihood = (functools.partial(f, data=stated.data) for f in functions)
        posterior = Posterior(sample_prior=sample, log_prior=prior, log_likelihood=likelihood)
        vars(posterior)["_statement"] = stated
        return posterior


def statement_of(posterior: Posterior) -> Statement:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"expected a jaxpt.Posterior, not {type(posterior).__name__}; for a NumPyro model, "
            "pass jaxpt.Posterior.from_numpyro(model, ...)"
        )
    if stated := vars(posterior).get("_statement"):
        return stated
    likelihood, move = posterior.log_likelihood, posterior.move
    if callable(move) and not _requires_data(move):
        move = _without_data(move)
    return Statement(
        _without_data(posterior.sample_prior),
        _without_data(posterior.log_prior),
        _without_data(likelihood) if posterior.data is None else likelihood,
        posterior.data,
        move,
    )


def require_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {name}, of the extra 'bayes': pip install {name}") from error


def _without_data(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *arguments: function(*arguments[:-1])


def _requires_data(move: Callable[..., Tree]) -> bool:
    try:
        inspect.signature(move).bind("key", "parameters", "beta")
    except TypeError:
        return True
    return False
