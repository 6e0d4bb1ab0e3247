"""Fitting each rung's metric and steps to what it saw in a round."""

import numpy as np

from jaxpt._types import Array
from jaxpt.targets.posterior._flat import Flat
from jaxpt.targets.posterior._kernel import Point, Scales, walkers

_MOST_DENSE = 64  # coordinates; beyond, the metric is diagonal
_FEWEST_LEAPS, _MOST_LEAPS = 3, 32
_LARGEST_CHANGE = 1e3


def first_scales(flat: Flat, spread: np.ndarray, beta: np.ndarray) -> Scales:
    """Guess that the posterior narrows as a Gaussian's would."""
    own = spread[: flat.continuous] if flat.continuous else np.ones(1)
    factor = np.diag(own)[None] if len(own) <= _MOST_DENSE else own[:, None, None]
    log_step = np.log(beta[-2] / (beta + beta[-2]))[:, None] / 2 + np.zeros(len(walkers(flat)) + 1)
    return Scales(
        np.array([factor] * len(beta)),
        np.ones((len(beta), len(own))),
        log_step,
        np.array(5),
        np.zeros(2),
    )


@np.errstate(all="ignore")
def fitted(flat: Flat, scales: Scales, seen: Point) -> Scales:
    """`seen` has leaves (rung, sample, ...). All is measured within the present metric."""
    log_step = np.median(seen.log_step, axis=1)
    if flat.move or not flat.continuous:
        return scales._replace(log_step=log_step)

    def in_blocks(vectors: Array) -> np.ndarray:
        """Return (rung, block, n, sample)."""
        wide = np.nan_to_num(vectors.astype(float), posinf=0, neginf=0).swapaxes(1, 2)
        return wide.reshape(*scales.factor.shape[:3], -1)

    position = in_blocks(seen.position[..., : flat.continuous])
    cloud = np.linalg.solve(scales.factor, position - position.mean(-1, keepdims=True))
    if flat.uses_gradient:
        shift, force, gradient = np.moveaxis(np.asarray(seen.secant), 2, 0)
        change = _from_secants(in_blocks(shift), in_blocks(force), cloud.std(-1))
        # Without curvature, as between hard walls, a coordinate's scale would grow for ever.
        new = scales.factor @ change
        room = _limited(np.minimum(2 * position.std(-1) / np.linalg.norm(new, axis=-1), 1))
        change += np.linalg.solve(scales.factor, (room - 1) * new)
        scales = scales._replace(narrowing=_narrowing(gradient.astype(float)))
    else:
        size = _limited(cloud.std(-1))
        change = size * _power(_moments(cloud / size), 0.5)
    shrinking = -np.log(np.linalg.svd(change, compute_uv=False).min((1, 2)))
    log_step[:, -1] = np.minimum(log_step[:, -1] + shrinking, 0)
    # Where a rung is much wider than its curvature says, it is curved or has several modes.
    width = np.sqrt(np.linalg.solve(change, cloud).var(-1).mean((1, 2)))
    leaps = np.median((1.5 * np.sqrt(width) / np.exp(log_step[:, -1]))[:-1])
    leaps = np.clip(np.nan_to_num(np.ceil(leaps)), _FEWEST_LEAPS, _MOST_LEAPS)
    return scales._replace(factor=scales.factor @ change, log_step=log_step, leaps=leaps)


def on_ladder(scales: Scales, place: np.ndarray) -> Scales:
    """Return the scales of rungs at these fractional places among the old ones."""
    old = np.arange(len(scales.factor))
    place = np.minimum(place, len(old) - 2)  # the hottest rung makes no moves to learn from
    nearest = np.rint(place).astype(int)
    size = np.linalg.slogdet(scales.factor)[1].mean(1) / scales.factor.shape[-1]
    growth = np.exp(np.interp(place, old, size) - size[nearest])[:, None, None, None]
    log_step = np.stack([np.interp(place, old, one) for one in scales.log_step.T], axis=1)
    return Scales(scales.factor[nearest] * growth, scales.narrowing[nearest], log_step, *scales[3:])


def _from_secants(shift: np.ndarray, force: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return a root of the M for which M Cov(force) M = Cov(shift).

    For a Gaussian that is its covariance, even far from equilibrium. Unlike the covariance of
    the draws, it measures the modes and not the distances between them.
    """
    lengths = np.sqrt((shift**2).sum((1, 2), keepdims=True) * (force**2).sum((1, 2), keepdims=True))
    weight = np.where(lengths > 0, lengths**-0.5, 0)  # so that no narrow place outweighs the rest
    shift, force = shift * weight, force * weight
    size = _limited(np.fmin(((shift**2).sum(-1) / (force**2).sum(-1)) ** 0.25, 2 * width))
    root = _power(_moments(force * size), 0.5)
    inverse = np.linalg.inv(root)
    return size * _power(inverse @ _power(root @ _moments(shift / size) @ root, 0.5) @ inverse, 0.5)


def _narrowing(gradient: np.ndarray) -> np.ndarray:
    """Regress the log of each component (rung, sample, coordinate) on the log of the length."""
    logs = np.log(gradient**2 + 0.01), np.log((gradient**2 + 0.01).sum(-1, keepdims=True))
    own, whole = (x - x.mean(1, keepdims=True) for x in logs)
    slope = (own * whole).sum(1) / (whole**2).sum(1)
    # A slope of 1 is a guess that holds until the length varies more than a Gaussian's does.
    trust = whole.var(1) / (whole.var(1) + 0.5)
    return np.nan_to_num(1 + trust * (slope - 1), nan=1).clip(0, 1)


def _limited(size: np.ndarray) -> np.ndarray:
    return np.where(size > 0, size, 1).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)[..., None]


def _moments(vectors: np.ndarray) -> np.ndarray:
    """Return second moments with a mean diagonal of 1, drawn towards 1 if the samples are few."""
    size, count = vectors.shape[-2], (vectors != 0).any(-2).sum(-1)[..., None, None]
    moments = vectors @ vectors.swapaxes(-1, -2)
    moments = np.nan_to_num(moments * size / np.einsum("...ii", moments)[..., None, None])
    doubt = size / (size + count)
    return (1 - doubt) * moments + doubt * np.eye(size)


def _power(matrices: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 1e-12)[..., None, :] ** power @ vectors.swapaxes(-1, -2)
