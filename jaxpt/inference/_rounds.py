"""The rounds of `infer`. Each adapts its steps briefly, freezes them, and is measured.

Between two rounds the ladder and the metrics move. The final one goes on until it is good.
"""

from typing import cast

import numpy as np

from jaxpt._keys import derive
from jaxpt._options import Options
from jaxpt._types import Key, Records, Variables
from jaxpt.inference import _ladder
from jaxpt.inference._tally import Tally
from jaxpt.inference._verdict import GOOD_R_HAT, MOST_DRIFT, judge
from jaxpt.runs import Checkpoint, CheckpointFile, Loop, Simulation, measurements
from jaxpt.targets import PosteriorTarget

# Short rounds come twice, since a metric improves by only so much in each. Later ones double.
_FIRST_LENGTHS = (8, 8, 16, 16, 32, 32, 64)
_GROWTH = 1.25  # of the final round, between two verdicts
_ROOM = 2000  # for the draws of each run, unless more are asked for
_COUNTERS = ("number", "start", "until", "sweeps", "likelihood_calls")


class Rounds:
    """A `Steering` that also replaces its simulation, when the barrier asks for other rungs."""

    start: int  # the sweep at which the round's warm-up ends
    until: int  # that of its next verdict

    def __init__(
        self,
        key: Key,
        target: PosteriorTarget,
        runs: int,
        draws: int,
        loop: Loop,
        file: CheckpointFile | None,
    ) -> None:
        self.attrs = {"key": key, "draws": draws}
        self._key, self._options, self._draws = key, Options(runs, record=("state",)), draws
        self._loop, self._file, stored = loop, file, []
        if file:
            file.read(target.fingerprint(), lambda dataset: stored.append(dataset.sizes["rung"]))
        beta = _ladder.first_ladder(target.prior_log_likelihoods, target.sites, *stored)
        self._start_simulation(target.started(beta), len(beta))
        self.number = self.sweeps = 0
        self.likelihood_calls = len(target.prior_log_likelihoods)
        self.earlier_compiling = 0.0
        self._previous = Tally(sweeps=np.array(0))
        if self._checkpoint and stored:
            self._checkpoint.resume(self.attrs)
        else:
            self._begin(self.target, beta, _FIRST_LENGTHS[0], is_final=False)

    @property
    def target(self) -> PosteriorTarget:
        return cast(PosteriorTarget, self.simulation.target)

    def saved(self) -> dict[str, np.ndarray]:
        saved = {"counters": np.array([getattr(self, name) for name in _COUNTERS])}
        saved |= {f"present_{name}": x for name, x in self._tally.items()}
        return saved | {f"previous_{name}": x for name, x in self._previous.items()}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        vars(self).update(zip(_COUNTERS, saved["counters"].tolist(), strict=True))
        self._tally, self._previous = (
            Tally({n.removeprefix(at): np.array(x) for n, x in saved.items() if n.startswith(at)})
            for at in ("present_", "previous_")
        )

    def run(self, error: float) -> bool:
        """Go on until the result is good or the loop stops, and say whether it is good."""
        is_good = self._run(error)
        if self._checkpoint:
            self._checkpoint.write(self.attrs)
        return is_good

    def _run(self, error: float) -> bool:
        def note(records: Records) -> None:
            runs, count, rungs = records["state_log_likelihood"].shape
            self.sweeps += count
            self.likelihood_calls += runs * count * rungs * self.target.calls_per_sweep
            if self.simulation.position > self.start:
                self._tally.add(records)
            elif self.simulation.position == self.start:
                self.simulation.set_ladder(self.simulation.ladder)  # to forget the warm-up
            if self._checkpoint:
                self._checkpoint.write_if_due(self.attrs)

        while all(self._loop.run(self.simulation, end, note) for end in (self.start, self.until)):
            tally = self._measured()
            if not tally["is_final"]:
                self._adapt()
                continue
            verdict = judge(tally, [tally.kept("cold_position").swapaxes(0, 1)])
            if verdict.is_good(error):
                verdict = judge(tally, [x for _, x in self.parameters(tally).values()])
            found = verdict.evidence
            status = f"log Z = {found.value:.2f} ± {found.error:.2f}, R-hat {verdict.r_hat:.3f}"
            self._loop.bar.set_postfix_str(status, refresh=False)
            if verdict.is_good(error) and tally.sweeps >= self._draws:
                return True
            # So far from mixing after so long, it has more to gain from tuning than to lose.
            is_slow = verdict.r_hat > GOOD_R_HAT**4 and tally.sweeps > 8 * self._previous.sweeps
            if is_slow or found.drift > MOST_DRIFT:
                self._adapt()
            else:
                self.until = self.start + int(_GROWTH * tally.sweeps)
        return False

    def longest(self) -> Tally:
        """Return the present round, unless it has hardly begun."""
        tally, before = self._tally, self._previous.sweeps
        if not tally.sweeps and not before:  # it was stopped within the first warm-up
            tally.add(self.simulation.advance(1))
        enough = min(before, self._draws) if tally["is_final"] else before
        return self._measured() if tally.sweeps >= enough else self._previous

    def parameters(self, tally: Tally) -> Variables:
        return self.target.parameters(tally.kept("cold_position").swapaxes(0, 1))

    def _measured(self) -> Tally:
        self._tally.update({name: x[0] for name, (_, x) in measurements(self.simulation).items()})
        return self._tally

    def _adapt(self) -> None:
        tally, self.number = self._tally, self.number + 1
        records = {name: tally.kept(name) for name in tally if name.startswith("state_")}
        lengths = _ladder.lengths(tally["beta"], records["state_log_likelihood"])
        barrier, rungs = lengths.sum(), len(tally["beta"])
        # Compiling again pays only for a ladder that is far off, and the first rounds mislead.
        if tally.sweeps >= 32 and not 1.6 * barrier + 1 <= rungs <= 6 * barrier + 12:
            rungs = _ladder.rungs_for(barrier)
        beta, place = _ladder.equalised(tally["beta"], lengths, rungs)
        target = self.target.adapted(records, place)
        is_final = (
            self.number >= len(_FIRST_LENGTHS)
            and rungs == len(tally["beta"])
            and lengths.max() < 1.5 * lengths.mean() + 0.15
            and tally["round_trips"].mean() >= 1
        )
        if rungs != len(tally["beta"]):
            old, states = self.simulation, self.simulation.states()
            self._start_simulation(target, rungs)
            self.earlier_compiling += old.compile_seconds
            # Only the hottest rung may hold a state of zero likelihood.
            nearest = np.minimum(np.rint(place).astype(int), len(tally["beta"]) - 2)
            self.simulation.place(type(states)(*(leaf[:, :, nearest] for leaf in states)))
        self._previous = Tally({name: x for name, x in tally.items() if name not in records})
        is_early = self.number < len(_FIRST_LENGTHS)
        length = _FIRST_LENGTHS[self.number] if is_early else 2 * tally.sweeps
        self._begin(target, beta, max(tally.sweeps, self._draws) if is_final else length, is_final)

    def _begin(
        self, target: PosteriorTarget, beta: np.ndarray, length: int, is_final: bool
    ) -> None:
        simulation = self.simulation
        self.start = simulation.position + int(np.clip(length // 4, 8, 256))
        self.until = self.start + length
        simulation.set_target(target.warming_up(simulation.position, self.start))
        simulation.set_ladder(np.append(1 / beta[:-1], np.inf))
        room = max(_ROOM, 2 * self._draws)
        self._tally = Tally.empty(beta, simulation.empty_traces(), room, is_final)

    def _start_simulation(self, target: PosteriorTarget, rungs: int) -> None:
        """It depends only on the number of rungs, which is all that resuming knows beforehand."""
        key, ladder = derive(self._key, "infer", rungs), np.arange(1.0, rungs + 1)
        self.simulation = new = Simulation(key, target, ladder, self._options)
        self._checkpoint = self._file and Checkpoint(self._file, new, self._loop, steers=self)
