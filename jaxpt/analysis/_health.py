"""What is wrong with a run's ladder, and what to change."""

import numpy as np
import xarray as xr

_BOTTLENECK = 0.05


def complaints(run: xr.Dataset) -> list[str]:
    if run.sizes["rung"] < 2:
        return []
    found = []
    rates = run["swap_acceptance"]
    rates = rates.mean("run") if "run" in rates.dims else rates
    if (rates < _BOTTLENECK).any():
        worst = dict(rates.fillna(1).argmin(...))  # type: ignore[arg-type]
        pair = int(worst.pop("pair"))
        ladder = run["temperature"].isel(worst, missing_dims="ignore").values
        found.append(
            f"Bottleneck: only {float(rates.min()):.1%} of exchanges between "
            f"T = {ladder[pair]:.3g} and {ladder[pair + 1]:.3g} succeed. "
            'Add rungs there, or use tune(method="rejection").'
        )
    if stuck := int(np.sum(run["round_trips"].values == 0)):
        found.append(
            f"No round trips in {stuck} of {run['round_trips'].size} runs, so averages may not be "
            "in equilibrium. Run more sweeps, raise the lowest temperature, or tune the ladder."
        )
    return found
