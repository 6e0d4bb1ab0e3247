"""A first look at a posterior, through draws from its prior."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxpt._keys import generator
from jaxpt._types import Key, Tree
from jaxpt.targets._user_code import Pinned
from jaxpt.targets.posterior._flat import Flat

_DRAWS, _MOST_DRAWS, _BATCH = 4096, 2**17, 256
_FEWEST_ALLOWED = 16
_MOST_ON_AN_EDGE = 0.01  # of the draws. The log evidence is off by about their share.
_MOST_TESTED = 64  # coordinates
# A sum of symmetric terms exceeds this many of its root sums of squares once in 10⁷ times at most.
_ALARM = 5.8


def each(function: Pinned, rows: np.ndarray, data: Tree) -> Tree:
    """Map over any number of rows with one program, whose memory is that of a small batch."""
    padded = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, *rows.shape[1:]))
    parts = [jax.device_get(_batch(function, batch, data)) for batch in padded]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


@functools.partial(jax.jit, static_argnums=0)
def _batch(function: Pinned, rows: jax.Array, data: Tree) -> Tree:
    return jax.vmap(function, (0, None))(rows, data)


def prior_draws(key: Key, flat: Flat, data: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Return draws and their log likelihoods, enough of which are finite."""
    random, allowed = generator(key, "survey"), 0
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    while allowed < _FEWEST_ALLOWED and len(parts) * _DRAWS < _MOST_DRAWS:
        draws = each(flat.draw, random.integers(2**32, size=(_DRAWS, 2), dtype=np.uint32), data)
        parts.append((draws, each(flat.log_likelihood, draws, data)))
        allowed += (parts[-1][1] > -np.inf).sum()
    draws, values = map(np.concatenate, zip(*parts, strict=True))
    for coordinate in np.flatnonzero(np.isnan(draws).any(0))[:1]:
        raise ValueError(f"sample_prior gave NaN for {flat.labels[coordinate]}")
    for draw in draws[values == np.inf][:1]:
        raise ValueError(f"log_likelihood is +inf at {described(flat, draw)}")
    if not allowed:
        raise ValueError(
            f"log_likelihood is NaN or -inf at all of {len(draws):,} draws from the prior, such as "
            f"{described(flat, draws[0])}; look for NaN in the data, or narrow the prior"
        )
    return draws, values


def described(flat: Flat, draw: np.ndarray) -> str:
    shown = [f"{label} = {value:.6g}" for label, value in zip(flat.labels[:8], draw, strict=False)]
    return ", ".join(shown) + ", ..." * (len(draw) > 8)


@np.errstate(invalid="ignore")
def spread_of(draws: np.ndarray) -> np.ndarray:
    """Return about a standard deviation, which heavy tails do not inflate, and never 0."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where((high > low) & np.isfinite(high - low), (high - low) / 2, 1)


def edge_doubts(flat: Flat, draws: np.ndarray) -> list[str]:
    """Draws that were rounded to the end of their range pile up there, where no density does."""
    real = draws[:, : flat.continuous]
    at_ends = [real == end for end in (real.min(0), real.max(0))]
    is_piled = np.any([x & (x.sum(0) > 1) for x in at_ends], axis=0)
    if flat.move or (share := is_piled.any(1).mean()) <= _MOST_ON_AN_EDGE:
        return []
    return [
        f"{share:.0%} of the prior lies nearer to an edge of "
        f"{flat.labels[is_piled.sum(0).argmax()]} than floating point can tell; give it a prior "
        "that is less extreme, or state it on a log scale"
    ]


def require_supported(flat: Flat, draws: np.ndarray, log_prior: np.ndarray) -> None:
    for draw in draws[~np.isfinite(log_prior)][:1]:
        raise ValueError(
            f"sample_prior and log_prior disagree: log_prior is not finite at "
            f"{(~np.isfinite(log_prior)).mean():.2%} of the draws, such as {described(flat, draw)}"
        )


def require_agreement(
    key: Key, flat: Flat, log_prior: Callable[[np.ndarray], np.ndarray], draws: np.ndarray
) -> None:
    """If the two agree, a Metropolis step from the draws changes any quantity symmetrically."""
    random, before = generator(key, "agreement"), log_prior(draws)
    centre, spread = np.median(draws, axis=0), spread_of(draws)
    for i in random.permutation(flat.size)[:_MOST_TESTED]:
        step = 2 * spread[i] * random.normal(size=len(draws))
        offered = draws.copy()
        offered[:, i] += step if i < flat.continuous else np.sign(step) * np.ceil(abs(step))
        after = log_prior(offered)
        is_taken = np.log(random.random(len(draws))) < after - before
        if i < flat.continuous and is_taken.mean() < 1e-3:
            raise ValueError(
                f"log_prior lets {flat.labels[i]} hardly move on its own. If it is discrete, give "
                "it an integer type; if it is tied to others, as on a simplex, state the free "
                "parameters, use Posterior.from_numpyro, or pass move="
            )
        if flat.is_boolean[i]:
            offered[:, i] %= 2
        old, new = (
            np.tanh((x[is_taken, i] - centre[i]) / (2 * spread[i])) for x in (draws, offered)
        )
        changes = np.array([new - old, new**2 - old**2, np.tanh((after - before)[is_taken])])
        if (abs(changes.sum(1)) > _ALARM * np.linalg.norm(changes, axis=1)).any():
            raise ValueError(
                f"sample_prior and log_prior disagree on {flat.labels[i]}: the draws do not follow "
                "the density. The prior must be proper, and log_prior must be -inf wherever "
                "sample_prior cannot go"
            )
