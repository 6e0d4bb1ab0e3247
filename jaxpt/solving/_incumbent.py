"""The best states that `solve` knows for one instance."""

import numpy as np

from jaxpt.targets import INFEASIBLE, Landscape, Minimum

# A larger problem still gains from every merge, so a challenger would only double the cost.
_PATIENCE, _RESTARTS_UP_TO_SITES = 4, 1000


def is_as_low(level: np.ndarray | float, best: float) -> np.ndarray:
    """Compare up to rounding, which differs between states of one energy."""
    return np.less_equal(level, best + 16 * np.finfo(float).eps * abs(best))


class Incumbent:
    def __init__(self, landscape: Landscape, blank: np.ndarray, runs: int, keep: int) -> None:
        """`blank` is any state, to stand in until one is found."""
        self.landscape, self._keep, self._dtype = landscape, keep, blank.dtype
        self.best = self._challenger = Minimum(blank, np.inf)
        self.by_run = [self.best] * runs  # what each run found by itself
        self._kept: dict[bytes, Minimum] = {}
        self._failures = 0
        self._proved: np.ndarray | None = None

    def offer(self, state: np.ndarray, run: int | None = None) -> None:
        """Take the local minimum below `state`, if it is better."""
        minimum = self.landscape.descend(state)
        if run is not None and minimum.level < self.by_run[run].level:
            self.by_run[run] = minimum
        self._take(minimum)

    def prefer_if_as_low(self, states: np.ndarray) -> None:
        """Let each run take its one of these states (run, site) in place of an equal one."""
        for run, level in enumerate(self.landscape.levels(states)):
            if is_as_low(level, self.by_run[run].level):
                self.by_run[run] = self.by_run[run]._replace(state=states[run])

    def learn(self, lowest: np.ndarray) -> None:
        """Take the lowest states there are (rank, site), which nothing offered will displace."""
        self.best = self.landscape.descend(lowest[0])._replace(state=lowest[0])
        self._proved = lowest[: self._keep]

    def merge(self, states: np.ndarray) -> None:
        """Merge into the challenger, and any gain on into the best state.

        Merging gets stuck where no single domain helps, so a stale challenger starts afresh.
        """
        challenger = self._challenger
        if len(states[0]) > _RESTARTS_UP_TO_SITES:
            self._take(self.landscape.merge(self.best.state, states))
            return
        start = states[0] if challenger.level == np.inf else challenger.state
        merged = self.landscape.merge(start, states)
        if merged.level < challenger.level:
            self._challenger, self._failures = merged, 0
            lower, higher = sorted([self.best, merged], key=lambda minimum: minimum.level)
            self._take(self.landscape.merge(lower.state, higher.state[None]))
            return
        self._failures += 1
        if self._failures >= _PATIENCE:
            self._challenger = challenger._replace(level=np.inf)

    def notice(self, states: np.ndarray) -> None:
        """Consider these states (state, site), as they are, for the `keep` best."""
        levels = self.landscape.levels(states)
        distinct = {states[index].tobytes(): index for index in np.argsort(levels)}
        for index in list(distinct.values())[: self._keep]:
            self._remember(Minimum(states[index].copy(), levels[index]))

    def top_states(self) -> np.ndarray:
        """Return the best distinct states, among them those a few flips from the ones seen."""
        if self._proved is not None:
            return self._proved
        if self._keep == 1 or self.best.level >= INFEASIBLE:
            return self.best.state[None]
        expanded: set[bytes] = set()
        seen = self._kept.copy()  # a checkpoint asks too, and must not change the search
        while waiting := [name for name in self._ranked() if name not in expanded]:
            expanded.add(waiting[0])
            for neighbour in self.landscape.neighbours(self._kept[waiting[0]], self._keep):
                self._remember(neighbour)
        top, self._kept = [self._kept[name].state for name in self._ranked()], seen
        return np.array(top)

    def _take(self, minimum: Minimum) -> None:
        self._remember(minimum)
        if minimum.level < self.best.level and self._proved is None:
            self.best = minimum

    def _remember(self, minimum: Minimum) -> None:
        if minimum.level < INFEASIBLE:
            self._kept.setdefault(minimum.state.astype(self._dtype).tobytes(), minimum)
        if len(self._kept) > 4 * self._keep:
            self._kept = {name: self._kept[name] for name in self._ranked()}

    def _ranked(self) -> list[bytes]:
        return sorted(self._kept, key=lambda name: self._kept[name].level)[: self._keep]
