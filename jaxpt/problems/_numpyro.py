"""A NumPyro model as a prior and a likelihood, over unconstrained values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, Independent, MaskedDistribution, biject_to
from numpyro.distributions.constraints import simplex

from jaxpt._types import Key, Scalar, Tree
from jaxpt.problems._statement import Statement

Site = dict[str, Any]


def statement_of_model(model: Callable[..., Any], args: Tree, kwargs: Tree) -> Statement:
    if not callable(model):
        raise TypeError(f"a NumPyro model is a function, not {type(model).__name__}")
    leaves, structure = jax.tree.flatten((args, kwargs))

    def with_arrays(data: dict[int, Tree]) -> None:
        given = jax.tree.unflatten(structure, [data.get(i, x) for i, x in enumerate(leaves)])
        model(*given[0], **given[1])

    arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, np.ndarray | jax.Array)}
    try:
        return _statement(with_arrays, arrays)
    except (TypeError, IndexError):  # it needs their values, as for the size of a plate
        return _statement(with_arrays, {})


def _statement(model: Callable[[Tree], None], data: Tree) -> Statement:
    dims: dict[str, dict[int, str]] = {}

    def sample_prior(key: Key, data: Tree) -> Tree:
        seeded = handlers.substitute(handlers.seed(model, key), substitute_fn=_require_proper)
        sites = handlers.trace(seeded).get_trace(data)
        dims.update({name: _plates(site) for name, site in sites.items() if _is_reported(site)})
        return {name: _free(site) for name, site in sites.items() if _is_latent(site)}

    def sites_at(free: Tree, data: Tree) -> list[Site]:
        def value(site: Site) -> Tree:
            if not _is_latent(site):
                return None
            support, own = site["fn"].support, free[site["name"]]
            return own if support.is_discrete else _transform(support)(own)

        placed = handlers.substitute(model, substitute_fn=value)
        return list(handlers.trace(placed).get_trace(data).values())

    def log_prior(free: Tree, data: Tree) -> Scalar:
        total = jnp.zeros(())
        for site in filter(_is_latent, sites_at(free, data)):
            support, value = site["fn"].support, site["value"]
            if support.is_discrete:
                extra = jnp.where(support(value), 0, -jnp.inf)
            else:
                extra = _transform(support).log_abs_det_jacobian(free[site["name"]], value)
            total += _log_density(site) + jnp.sum(extra)
        return total

    def log_likelihood(free: Tree, data: Tree) -> Scalar:
        observed = (x for x in sites_at(free, data) if x["type"] == "sample" and x["is_observed"])
        return jnp.asarray(sum(map(_log_density, observed), 0.0))

    def report(free: Tree, data: Tree) -> Tree:
        return {x["name"]: jnp.asarray(x["value"]) for x in sites_at(free, data) if _is_reported(x)}

    if not jax.eval_shape(sample_prior, jax.ShapeDtypeStruct((2,), np.uint32), data):
        raise ValueError("the NumPyro model has no latent site, so there is nothing to infer")
    return Statement(sample_prior, log_prior, log_likelihood, data, None, report, dims, True)


class _Softmax:
    """NumPyro's stick-breaking loses shares below 10⁻¹⁶, where a sparse prior has much mass."""

    def __call__(self, free: jax.Array) -> jax.Array:
        return jax.nn.softmax(jnp.insert(free, free.shape[-1], 0, axis=-1))

    def inv(self, shares: jax.Array) -> jax.Array:
        return jnp.log(shares[..., :-1]) - jnp.log(shares[..., -1:])

    def log_abs_det_jacobian(self, free: jax.Array, shares: jax.Array) -> jax.Array:
        return jnp.log(shares).sum(-1)


def _transform(support: Any) -> Any:
    is_simplex = isinstance(getattr(support, "base_constraint", support), type(simplex))
    return _Softmax() if is_simplex else biject_to(support)


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_reported(site: Site) -> bool:
    return _is_latent(site) or site["type"] == "deterministic"


def _free(site: Site) -> jax.Array:
    support, value = site["fn"].support, site["value"]
    return value.astype(int) if support.is_discrete else _transform(support).inv(value)


def _log_density(site: Site) -> Scalar:
    terms = site["fn"].log_prob(site["value"])
    return jnp.sum(terms if site["scale"] is None else site["scale"] * terms)


def _plates(site: Site) -> dict[int, str]:
    events = site["fn"].event_dim if _is_latent(site) else 0
    shape = jnp.shape(site["value"])
    frames = {frame.dim - events: frame for frame in site.get("cond_indep_stack", ())}
    # A deterministic site need not have the shape of the plates around it.
    return {i: x.name for i, x in frames.items() if -i <= len(shape) and shape[i] == x.size}


def _require_proper(site: Site) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"the plate {site['name']!r} subsamples; the evidence needs all the data")
    if not _is_latent(site):
        return
    prior = site["fn"]
    while isinstance(prior, ExpandedDistribution | Independent):
        prior = prior.base_dist
    is_altered = isinstance(prior, MaskedDistribution) or site["scale"] is not None
    if is_altered or type(prior).__name__ == "ImproperUniform":
        raise ValueError(
            f"the prior of the site {site['name']!r} is improper, masked or scaled, so it cannot "
            "be drawn from and there is no evidence; give it a proper prior"
        )
