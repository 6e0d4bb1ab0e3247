"""Improving one state of a polynomial on the host."""

from fractions import Fraction

import numpy as np

from jaxpt.problems._products import FACTORS, Products
from jaxpt.targets._searchable import INFEASIBLE, Landscape, Minimum

# A gain below this share of the terms behind it may be rounding, and could make descent cycle.
_ROUNDING = 1e-14
# Descent repairs a state for so many rounds, unless they would read more literals than this.
_REPAIR_ROUNDS, _REPAIR_LITERALS = 32, 2**17


class ProductLandscape(Landscape):
    """No gain in weight makes up for a hard term. Levels are fractions where floats would round."""

    def __init__(self, products: Products, soft: np.ndarray, unit: float, offset: float) -> None:
        """The weights `soft` put states in the same order as the `products`' own."""
        self._products, self._unit, self.offset = products, unit, offset
        self._soft = np.pad(soft, (0, products.hard))[products.term]

    def levels(self, states: np.ndarray) -> np.ndarray:
        energy, broken = self._products.totals(states)
        exact = Fraction if energy.dtype == object else float
        levels = (energy - exact(self.offset)) / exact(self._unit)
        return np.where(broken > 0, INFEASIBLE * (1 + broken), levels)

    def descend(self, state: np.ndarray) -> Minimum:
        if self._products.hard:
            rounds = min(_REPAIR_ROUNDS, _REPAIR_LITERALS // (len(self._soft) + 1))
            state = state if (repaired := self.repaired(state, rounds)) is None else repaired
        state = self._descended(state, np.ones(self._products.hard), self._soft)
        return Minimum(state, self.levels(state[None])[0])

    def repaired(self, state: np.ndarray, rounds: int) -> np.ndarray | None:
        """Return a feasible state, by raising the weights of the hard terms that stay broken."""
        products, penalty = self._products, np.ones(self._products.hard)
        for _ in range(rounds):
            state = self._descended(state, penalty, 0 * self._soft)
            if not (broken := products.values(state[None])[0, products.soft :]).any():
                return state
            penalty += broken
        return None

    def neighbours(self, minimum: Minimum, count: int) -> list[Minimum]:
        hard, soft, _ = self._costs(minimum.state, np.ones(self._products.hard), self._soft)
        sites = np.lexsort((soft, hard))[:count]
        states = np.tile(minimum.state, (len(sites), 1))
        states[np.arange(len(sites)), sites] *= -1
        return list(map(Minimum, states, self.levels(states)))

    def _descended(self, state: np.ndarray, penalty: np.ndarray, soft: np.ndarray) -> np.ndarray:
        products, state = self._products, state.copy()
        while True:
            hard, cost, noise = self._costs(state, penalty, soft)
            if not (wanted := (hard < 0) | (hard == 0) & (cost < -noise)).any():
                return state
            # Of the sites of a term that want to flip, all but the one that gains most wait.
            own = np.flatnonzero(wanted[products.site])
            site, term = products.site[own], products.term[own]
            order = np.lexsort((site, cost[site], hard[site], term))
            wanted[site[order][1:][np.diff(term[order]) == 0]] = False
            state[wanted] *= -1

    def _costs(
        self, state: np.ndarray, penalty: np.ndarray, soft: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what flipping each site alone adds in penalty and in weight, and its rounding."""
        products, spins = self._products, state[self._products.site]
        now, then = FACTORS[products.form, 1 + spins], FACTORS[products.form, 1 - spins]
        zeros, negatives = (
            np.bincount(products.term, x).astype(int)[products.term] - x
            for x in (now == 0, now < 0)
        )
        change = (zeros == 0) * (1 - 2 * (negatives % 2)) * (then - now)
        hard = np.pad(penalty, (products.soft, 0))[products.term]
        parts = hard * change, soft * change, _ROUNDING * abs(soft * change)
        hard, cost, noise = (np.bincount(products.site, x, products.sites) for x in parts)
        return hard, cost, noise
