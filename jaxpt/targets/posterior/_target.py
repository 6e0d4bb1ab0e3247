"""A `Posterior` as a target. Its energy is −log likelihood, and its hottest rung is the prior."""

import functools
import hashlib
from typing import Any, Self

import jax
import numpy as np

from jaxpt._types import Key, Ladder, Records, Shape, States, Variables
from jaxpt.kernels._rules import Rule
from jaxpt.problems._posterior import require_extra
from jaxpt.problems._statement import Statement
from jaxpt.targets._base import Target
from jaxpt.targets._user_code import Trial
from jaxpt.targets.posterior import _flat, _scales, _survey
from jaxpt.targets.posterior._bounds import bounded, find_bounds, freed
from jaxpt.targets.posterior._kernel import AdaptedMoves, Point, Scales, Terms, walk_steps, walkers


class PosteriorTarget(Target):
    """It starts from a survey of the prior, and has scales once it is `started` on a ladder."""

    kind, rules, format_version = "posterior", (Rule(AdaptedMoves),), 4
    may_be_undefined = True

    def __init__(self, key: Key, stated: Statement) -> None:
        self._dims, self._data = stated.dims or {}, _flat.traceable(stated.data)
        data = jax.device_put(self._data)
        self._flat = flat = _flat.flattened(stated, data)
        if not flat.move:
            require_extra("blackjax")
        draws, self.prior_log_likelihoods = _survey.prior_draws(key, flat, data)
        log_prior, bounds = functools.partial(_survey.each, flat.log_prior, data=data), None
        if not stated.is_derived:
            _survey.require_supported(flat, draws, log_prior(draws))
        if not stated.is_derived and not flat.move:
            _survey.require_agreement(key, flat, log_prior, draws)
            bounds = find_bounds(log_prior, draws, flat.continuous)
        self._draws, self.level_type = np.asarray(freed(bounds, draws)), draws.dtype
        layout = Point._make(
            [
                jax.ShapeDtypeStruct((flat.size,), draws.dtype),
                jax.ShapeDtypeStruct((), draws.dtype),
                jax.ShapeDtypeStruct((len(walkers(flat)) + 1,), np.float32),
                jax.ShapeDtypeStruct((3, flat.continuous if flat.uses_gradient else 1), np.float32),
            ]
        )
        spread = _survey.spread_of(self._draws).astype(draws.dtype)
        super().__init__(layout, Terms(flat, self._data, bounds, spread, None))  # type: ignore[arg-type]
        self.sites, self.rounding = flat.size, flat.rounding
        self.move = "own" if flat.move else "hmc" if flat.uses_gradient else "random_walk"
        self.doubts = _survey.edge_doubts(flat, draws)
        self.parameters(self._draws[None, :1])  # a bad name must not wait for the end

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{self._flat.labels} {self.layout} {self.move}".encode())
        for leaf in jax.tree.leaves(self._data):
            digest.update(str(leaf.shape).encode() + leaf.tobytes())
        return digest.hexdigest()[:32]

    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        """Each run has its own share of the survey, whose best draws go on the cold rungs."""
        values, (_, runs, rungs) = self.prior_log_likelihoods, shape
        allowed = np.flatnonzero(values > -np.inf)
        shares = np.resize(allowed, (runs, max(len(allowed) // runs, 1)))
        ranks = np.geomspace(1, shares.shape[1], rungs).astype(int) - 1
        chosen = np.take_along_axis(shares, np.argsort(-values[shares])[:, ranks], 1)[None]
        rest = (np.zeros((*shape, *x.shape), x.dtype) for x in self.layout[2:])
        return Point(self._draws[chosen], values[chosen], *rest)

    def energy(self, instance: int, states: States) -> np.ndarray:
        return -np.asarray(states.log_likelihood, float)

    def require_defined(
        self, levels: np.ndarray, states: States, ladder: Ladder, sweep: int
    ) -> None:
        if (states.log_likelihood == np.inf).any():
            raise ValueError("log_likelihood returned +inf, so the posterior cannot be normalised")
        if not np.isfinite(levels[:, :-1]).all():
            cause = "move went to" if self._flat.move else "the rounding of log_likelihood left"
            raise ValueError(f"{cause} parameters at which log_likelihood is not finite")

    def trials(self, states: States, ladder: Ladder) -> dict[str, Trial]:
        flat, count = self._flat, 4
        data = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), self._data)
        spread = np.linspace(0, len(states.position) - 1, count).astype(int)
        values = self._bounded(states.position[spread])
        words, beta = np.arange(2 * count, dtype=np.uint32).reshape(-1, 2), np.ones(count)
        own = {"move": Trial(flat.move, (words, values, beta, data), True)} if flat.move else {}
        return own | {
            "sample_prior": Trial(flat.draw, (words, data), is_random=True),
            "log_prior": Trial(flat.log_prior, (values, data)),
            "log_likelihood": Trial(flat.log_likelihood, (values, data)),
        }

    def saved(self) -> dict[str, np.ndarray]:
        return self.terms.scales._asdict()

    def resumed(
        self, saved: dict[str, np.ndarray], states: States, levels: np.ndarray, ladder: Ladder
    ) -> Self:
        return self._with(Scales(**saved))

    # What `infer` asks.

    def started(self, beta: np.ndarray) -> Self:
        return self._with(_scales.first_scales(self._flat, self.terms.spread, beta))

    def adapted(self, records: Records, place: np.ndarray) -> Self:
        """Learn from records (record, run, rung), for new rungs at a `place` among the old ones."""
        seen = Point(*(np.concatenate(records[f"state_{x}"]).swapaxes(0, 1) for x in Point._fields))
        return self._with(
            _scales.on_ladder(_scales.fitted(self._flat, self.terms.scales, seen), place)
        )

    def warming_up(self, start: int, stop: int) -> Self:
        """Return the target whose steps adapt during these sweeps, and then stay."""
        return self._with(self.terms.scales._replace(warm_up=np.array([start, stop])))

    @property
    def calls_per_sweep(self) -> int:
        """Of the likelihood, for each replica. One with its gradient counts as one."""
        leaps = (int(self.terms.scales.leaps) + 1) * self._flat.uses_gradient
        return 1 + leaps + sum(walk_steps(self._flat)) + bool(walkers(self._flat))

    def parameters(self, positions: np.ndarray) -> Variables:
        """Return the user's parameters at positions (chain, draw, coordinate)."""
        values = self._bounded(positions.reshape(-1, self.sites))
        reported = _survey.each(self._flat.report, values, jax.device_put(self._data))
        variables: Variables = {}
        for path, leaf in jax.tree.leaves_with_path(reported):
            given = _flat.name_of(path)
            # In a tree of datasets, a slash separates groups.
            if (name := given.replace("/", ".")) in (*variables, "chain", "draw"):
                raise ValueError(f"the name {name!r} is taken; give that parameter another")
            plates, axes = self._dims.get(given, {}), leaf.ndim - 1
            dims = (plates.get(i - axes, f"{name}_dim_{i}").replace("/", ".") for i in range(axes))
            shape = *positions.shape[:2], *leaf.shape[1:]
            variables[name] = ("chain", "draw", *dims), leaf.reshape(shape)
        return variables

    def _bounded(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(bounded(self.terms.bounds, positions)[0])

    def _with(self, scales: Scales) -> Self:
        types: tuple[Any, ...] = self.level_type, np.float32, np.float32, np.int32, np.uint32
        scales = Scales(*(np.asarray(x, dtype) for x, dtype in zip(scales, types, strict=True)))
        return self.replace(terms=self.terms._replace(scales=scales))
