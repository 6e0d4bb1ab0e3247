"""Refusing to differentiate through sampling, but only where a derivative is really asked for.

A sampled number gets an undefined tangent. JAX drops the tangents that no result depends on, so a
function may sample freely; `jax.grad` raises only if it has to pull a gradient back through one.
Forward mode has no such pass in which to raise, and gives NaN.
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpt._types import Scalar, Tree


def _nan(tangent: jax.Array) -> jax.Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse() -> NoReturn:
    raise TypeError(
        "tempering.step cannot be differentiated: accepting or rejecting a move has no "
        "derivative. Use jaxpt.expectation for the gradient of an average, or "
        "jax.lax.stop_gradient to treat the samples as data"
    )


_undefined = Primitive("undefined_tangent")
_undefined.def_impl(_nan)
_undefined.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_nan, multiple_results=False))
batching.defvectorized(_undefined)
ad.deflinear2(_undefined, lambda cotangent, _: _refuse())


@jax.custom_jvp
def _tied(value: jax.Array, cause: Scalar) -> jax.Array:
    return value


@_tied.defjvp
def _(inputs: Tree, tangents: Tree) -> Tree:
    value = _tied(*inputs)
    return value, _undefined.bind(jnp.broadcast_to(tangents[1], value.shape).astype(value.dtype))


def undifferentiable(samples: Tree, causes: Tree) -> Tree:
    """Return `samples`, whose derivative is undefined if they or their `causes` have one."""

    def is_float(leaf: jax.Array) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)

    floats = [jnp.ravel(x)[:1].sum() for x in jax.tree.leaves((samples, causes)) if is_float(x)]
    cause = sum(x.astype(jnp.float32) for x in floats)
    return jax.tree.map(lambda x: _tied(x, cause) if is_float(x) else x, samples)
