"""What is kept of a round, in memory that does not grow, and whatever its chunks were."""

import numpy as np

from jaxpt._types import Records

_BLOCKS, _SNAPSHOTS = 64, 64


class Tally(dict[str, np.ndarray]):
    """Named arrays, so that a checkpoint can hold them as they are.

    `stones` are sums over blocks of sweeps, `cold_*` are draws, and `state_*` are all the rungs.
    When one of them is full, it halves its resolution.
    """

    @classmethod
    def empty(cls, beta: np.ndarray, traces: Records, draws: int, is_final: bool) -> "Tally":
        """`traces` are (record, run, rung, ...), without a record."""
        position = traces["state_position"]
        runs, size = position.shape[1], position.shape[3]
        return cls(
            {name: np.zeros((_SNAPSHOTS, *x.shape[1:]), x.dtype) for name, x in traces.items()},
            cold_position=np.zeros((draws, runs, size), position.dtype),
            cold_log_likelihood=np.zeros((draws, runs)),
            stones=np.full((_BLOCKS, runs, 2, len(beta) - 1), -np.inf),
            beta=beta,
            sweeps=np.array(0),
            is_final=np.array(int(is_final)),
        )

    @property
    def sweeps(self) -> int:
        return int(self["sweeps"])

    def add(self, records: Records) -> None:
        """Take in states (run, sweep, rung, ...)."""
        records = {name: x.swapaxes(0, 1) for name, x in records.items()}
        values, start = records["state_log_likelihood"].astype(float), self.sweeps
        cold = {f"cold_{x}": records[f"state_{x}"][:, :, 0] for x in ("position", "log_likelihood")}
        for name, new in (records | cold).items():
            _thin_into(self[name], start, new)
        # Both rungs of a pair are reweighted to the β halfway between them.
        half = -np.diff(self["beta"]) / 2
        weights = np.stack([half * values[..., 1:], -half * values[..., :-1]], axis=2)
        stones, done = self["stones"], start
        while done < start + len(values):
            width = _stride(done + 1, _BLOCKS)
            if width > _stride(done, _BLOCKS):
                stones[: _BLOCKS // 2] = np.logaddexp(stones[::2], stones[1::2])
                stones[_BLOCKS // 2 :] = -np.inf
            block, part = done // width, weights[done - start :][: width - done % width]
            stones[block] = np.logaddexp.reduce(np.concatenate([stones[block, None], part]))
            done += len(part)
        self["sweeps"] = np.array(done)

    def kept(self, name: str) -> np.ndarray:
        return self[name][: -(-self.sweeps // _stride(self.sweeps, len(self[name])))]


def _stride(sweeps: int, room: int) -> int:
    """Return the least power of two at which these sweeps fit in the room."""
    return 1 << (max(sweeps - 1, 0) // room).bit_length()


def _thin_into(kept: np.ndarray, start: int, new: np.ndarray) -> None:
    before, stride = _stride(start, len(kept)), _stride(start + len(new), len(kept))
    count = -(-start // stride)
    if stride > before:
        kept[:count] = kept[:: stride // before][:count]
    taken = new[-start % stride :: stride]
    kept[count : count + len(taken)] = taken
    kept[count + len(taken) :] = 0
