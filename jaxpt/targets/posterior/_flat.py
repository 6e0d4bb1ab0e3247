"""A posterior's functions, checked, on one vector that holds all its parameters."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Scalar, Tree
from jaxpt.problems._statement import Statement
from jaxpt.targets._user_code import Pinned, pinned
from jaxpt.targets.posterior._quick_keys import on_words

KEY = jax.ShapeDtypeStruct((2,), np.uint32)
# Programs often return a huge number in place of -inf.
_AS_GOOD_AS_ZERO = -1e30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Flat:
    """The continuous parameters come first. Each function's last argument is the data."""

    draw: Pinned  # of a key's words
    log_prior: Pinned
    log_likelihood: Pinned
    report: Pinned
    move: Pinned | None  # the user's own
    size: int
    continuous: int
    is_boolean: tuple[bool, ...]  # such a coordinate counts modulo 2
    uses_gradient: bool
    labels: tuple[str, ...] = dataclasses.field(compare=False)
    rounding: float = dataclasses.field(compare=False)  # of the likelihood, relative to its size


def traceable(data: Tree) -> Tree:
    """Return the data in the widest types that JAX has at present."""

    def array(path: tuple[object, ...], leaf: Tree) -> np.ndarray:
        values = np.asarray(leaf)
        if values.dtype.kind in "OSUMm":
            raise TypeError(f"data{jax.tree_util.keystr(path)} must be numbers, not {values.dtype}")
        wide = {"f": float, "i": int, "c": complex}.get(values.dtype.kind, values.dtype)
        return values.astype(jax.dtypes.canonicalize_dtype(wide))

    return jax.tree.map_with_path(array, data)


def parameter_layout(stated: Statement, data: Tree) -> Tree:
    layout = jax.eval_shape(on_words(stated.sample_prior), KEY, data)
    leaves = jax.tree.leaves(layout)
    if not sum(x.size for x in leaves) or any(jnp.iscomplexobj(x) for x in leaves):
        raise ValueError(f"sample_prior must return real, whole or boolean arrays, not {layout}")
    return layout


def is_continuous(leaf: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def flattened(stated: Statement, data: Tree) -> Flat:
    layout = parameter_layout(stated, data)
    leaves, structure = jax.tree.flatten(layout)
    order = sorted(range(len(leaves)), key=lambda i: not is_continuous(leaves[i]))
    ends = dict(zip(order, np.cumsum([leaves[i].size for i in order]).tolist(), strict=True))

    def join(parameters: Tree) -> jax.Array:
        if (shapes := jax.tree.map(jnp.shape, parameters)) != jax.tree.map(jnp.shape, layout):
            raise ValueError(f"move returned the shapes {shapes}, but sample_prior gives {layout}")
        parts = jax.tree.leaves(parameters)
        return jnp.concatenate([jnp.ravel(parts[i]).astype(float) for i in order])

    def split(vector: jax.Array) -> Tree:
        def part(i: int, like: jax.ShapeDtypeStruct) -> jax.Array:
            values = vector[ends[i] - like.size : ends[i]].reshape(like.shape)
            return values % 2 == 1 if like.dtype == bool else values.astype(like.dtype)

        return jax.tree.unflatten(structure, [part(i, x) for i, x in enumerate(leaves)])

    types = {}

    def density(name: str) -> Callable[[jax.Array, Tree], Scalar]:
        def checked(vector: jax.Array, data: Tree) -> Scalar:
            value = getattr(stated, name)(split(vector), data)
            if not jnp.isscalar(value) or jnp.iscomplexobj(value):
                found = jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(x))}", value)
                raise ValueError(f"{name} must return one real number, not {found}; sum its terms")
            types[name] = jnp.result_type(value, 0.0)
            value = jnp.asarray(value, float)
            return jnp.where(value > _AS_GOOD_AS_ZERO, value, -jnp.inf)

        return checked

    def moved(words: jax.Array, vector: jax.Array, beta: Scalar, data: Tree) -> jax.Array:
        assert callable(stated.move)
        return join(on_words(stated.move)(words, split(vector), beta, data))

    size, continuous = max(ends.values()), sum(x.size for x in leaves if is_continuous(x))
    vector, beta = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((size,), ()))
    prior, likelihood = (pinned(density(x), vector, data) for x in ("log_prior", "log_likelihood"))
    paths = [name_of(path) for path, _ in jax.tree.leaves_with_path(layout)]
    return Flat(
        pinned(lambda words, data: join(on_words(stated.sample_prior)(words, data)), KEY, data),
        prior,
        likelihood,
        pinned(lambda vector, data: stated.report(split(vector), data), vector, data),
        pinned(moved, KEY, vector, beta, data) if callable(stated.move) else None,
        size,
        continuous,
        tuple(leaves[i].dtype == bool for i in order for _ in range(leaves[i].size)),
        stated.move is None and continuous > 0 and _differentiable(prior, likelihood, vector, data),
        tuple(paths[i] + str(list(at) or "") for i in order for at in np.ndindex(leaves[i].shape)),
        float(jnp.finfo(types["log_likelihood"]).eps),
    )


def name_of(path: tuple[object, ...]) -> str:
    """Parameters without a name of their own are called x."""
    name = jax.tree_util.keystr(path, simple=True, separator="_")
    return name if name and not name[0].isdigit() else f"x_{name}".rstrip("_")


def _differentiable(prior: Pinned, likelihood: Pinned, vector: Tree, data: Tree) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda *x: prior(*x) + likelihood(*x)), vector, data)
    except (ValueError, TypeError, NotImplementedError):  # a callback, or a while loop
        return False
    return True
