"""`jaxpt.infer`."""

import warnings
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpt._checks import positive_number, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key
from jaxpt._version import __version__
from jaxpt._warnings import UnreliableWarning
from jaxpt.inference._rounds import Rounds
from jaxpt.inference._verdict import judge, rounding_doubts
from jaxpt.problems._posterior import Posterior, statement_of
from jaxpt.runs import CheckpointFile, Loop
from jaxpt.storage._atomic import PathLike
from jaxpt.storage._meanings import describe
from jaxpt.targets import PosteriorTarget, best_precision


def infer(
    key: Key,
    posterior: Posterior,
    *,
    error: float = 0.1,
    draws: int = 250,
    runs: int = 8,
    time_limit: float | None = 300.0,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Draw from a posterior, which may have several modes, and estimate its evidence.

    Rung β has the density prior × likelihood^β. Rounds of doubling length choose the rungs and
    adapt their moves. These are then frozen, and sampling goes on until the error of the log
    evidence is small enough, R-hat is under 1.01 and every run has made round trips. On a CPU it
    computes in float64, unless `sample_prior` insists on float32.

    Args:
        key: A JAX key.
        posterior: A `Posterior`.
        error: The standard error to reach in the log evidence.
        draws: The fewest draws of each run. A long run is thinned to at most 2,000, or twice this.
        runs: Independent ladders, at least 4. They are the chains of the result.
        time_limit: Seconds after which to return what there is, with a warning; or None.
        checkpoint: A NetCDF file to save to as it goes, and to resume from if it exists. The
            result is that of one unbroken call. A later call may ask for a smaller `error`.
        checkpoint_every, progress: As in `jaxpt.sample`.

    Returns:
        A tree as ArviZ lays it out. "posterior" has the draws, over `chain` and `draw`.
        "tempering" has `log_evidence`, its standard error `log_evidence_error`, `is_reliable`,
        the ladder `beta` with its diagnostics, and the attribute `stop_reason`.

    Example:
        >>> import jax, jaxpt
        >>> from jax.scipy.stats import norm
        >>> posterior = jaxpt.Posterior(
        ...     sample_prior=jax.random.normal,
        ...     log_prior=norm.logpdf,
        ...     log_likelihood=lambda x: norm.logpdf(1.0, x),
        ... )
        >>> result = jaxpt.infer(jax.random.key(0), posterior)
        >>> print(f"{result['tempering']['log_evidence'].item():.1f}")
        -1.5

    Reference:
        Syed, Bouchard-Côté, Deligiannidis and Doucet, arXiv:1905.02939.
    """
    key, stated = np.asarray(key_words(key)), statement_of(posterior)
    error, draws = positive_number("error", error), whole_number("draws", draws, minimum=32)
    runs = whole_number("runs", runs, minimum=4)
    with (
        Loop(None, time_limit, progress, catch_sigterm=checkpoint is not None) as loop,
        best_precision(stated),
    ):
        file = None
        if checkpoint is not None:
            file = CheckpointFile("infer", checkpoint, checkpoint_every, loop)
        rounds = Rounds(key, PosteriorTarget(key, stated), runs, draws, loop, file)
        is_good = rounds.run(error)
        reason = "converged" if is_good else "interrupted" if loop.interrupted else "time_limit"
        result = _result(rounds, loop.attrs() | {"stop_reason": reason}, loop.elapsed)
    _warn_of_trouble(result["tempering"], error)
    return result


def _result(rounds: Rounds, attrs: dict[str, Any], seconds: float) -> xr.DataTree:
    tally, target = rounds.longest(), rounds.target
    parameters = rounds.parameters(tally)
    verdict = judge(tally, [values for _, values in parameters.values()])
    doubts = target.doubts + rounding_doubts(tally, target.rounding) + verdict.doubts
    swaps = tally["swap_acceptance"]
    tempering = {
        "log_evidence": verdict.evidence.value,
        "log_evidence_error": verdict.evidence.error,
        "is_reliable": not doubts,
        "run_log_evidence": ("chain", verdict.evidence.by_run),
        "r_hat": verdict.r_hat,
        "barrier": (1 - swaps.mean(0)).sum(),
        "round_trips": ("chain", verdict.trips),
        "swap_acceptance": (("chain", "pair"), swaps),
        "move_acceptance": (("chain", "rung"), tally["flip_acceptance"]),
        "flow": (("chain", "rung"), tally["flow"]),
        "mean_log_likelihood": (("chain", "rung"), -tally["mean_energy"]),
        "likelihood_support": (target.prior_log_likelihoods > -np.inf).mean(),
    }
    ladder = describe(_numbered(tempering).assign_coords(beta=("rung", tally["beta"])))
    ladder["is_reliable"].attrs["long_name"] = "nothing casts doubt on the evidence and its error"
    ladder["r_hat"].attrs["long_name"] = "largest rank-normalised split R-hat of the draws"
    ladder.attrs = rounds.attrs | attrs | target.attrs()
    ladder.attrs |= {
        "doubts": "; ".join(doubts),
        "move": target.move,
        "precision": target.level_type.name,
        "sweeps": tally.sweeps,
        "tuning_sweeps": rounds.sweeps - tally.sweeps,
        "likelihood_calls": rounds.likelihood_calls,
        "seconds": seconds,
        "compile_seconds": rounds.earlier_compiling + rounds.simulation.compile_seconds,
        "device": rounds.simulation.attrs()["device"],
        "jax_version": jax.__version__,
    }
    statistics = {"total_log_likelihood": (("chain", "draw"), tally.kept("cold_log_likelihood").T)}
    library = {"inference_library": "jaxpt", "inference_library_version": __version__}
    groups = {"posterior": _numbered(parameters), "sample_stats": _numbered(statistics)}
    groups = {name: group.assign_attrs(library) for name, group in groups.items()}
    return xr.DataTree.from_dict(groups | {"tempering": ladder})


def _numbered(variables: dict[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _warn_of_trouble(tempering: Any, error: float) -> None:
    reason, doubts, found = tempering.attrs["stop_reason"], tempering.attrs["doubts"], []
    if doubts:
        found.append(f"the evidence is unreliable: {doubts}")
    if reason == "time_limit":
        found.append(
            f"the time limit came with an error of {tempering['log_evidence_error'].item():.2g} in "
            f"the log evidence, for an aim of {error:g}, and an R-hat of "
            f"{tempering['r_hat'].item():.3f}; raise time_limit, and see jaxpt.plot.summary"
        )
    if found:
        warnings.warn("; ".join(found), UnreliableWarning, stacklevel=3)
