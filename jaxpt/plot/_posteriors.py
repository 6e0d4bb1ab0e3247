"""One page on a result of `infer`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpt.plot._canvas import draw, page, panel

_STYLE: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1}
_BETA, _RUNG = r"power $\beta$ of the likelihood", "rung, from the posterior to the prior"


def of_inference(result: xr.DataTree, name: str | None) -> tuple[Figure, list[str], str]:
    """Return the page, what is wrong with the result, and what to say if nothing is."""
    if "tempering" not in result.children:
        raise ValueError("this plot needs the group 'tempering', which is in the result of infer")
    run = result["tempering"].to_dataset()
    runs, rungs = run.sizes["chain"], run.sizes["rung"]
    text = f"{name or 'A posterior'}: {runs} runs of {rungs} rungs, {run.attrs['sweeps']:,} sweeps "
    text += "after tuning. Bars are one standard error over the runs."
    text += " The band in (d) is the estimate, with its error."
    figure, axes = page(4, text)

    beta, rejection = run["beta"].values, 1 - run["swap_acceptance"].mean("chain").values
    ax = panel(axes[0], _BETA, r"barrier $\Lambda(\beta)$ from the prior", xscale="log")
    ax.plot(beta[-2::-1], np.cumsum(rejection[::-1]), **_STYLE)
    ax.set_ylim(bottom=0)

    ax = panel(axes[1], _RUNG, "acceptance", ylim=(0, 1.02))
    for label, shift in (("swap", 0.5), ("move", 0)):
        rates = run[f"{label}_acceptance"][:, : rungs - 1]
        error = rates.std("chain", ddof=1) / np.sqrt(runs)
        style = _STYLE | {"label": f"{label}s"}
        draw(ax, np.arange(rungs - 1) + shift, rates.mean("chain"), error, style)
    ax.legend(fontsize="small", frameon=False)

    panel(axes[2], "run", "round trips").bar(run["chain"], run["round_trips"])
    axes[2].yaxis.set_major_locator(MaxNLocator("auto", integer=True))

    value, spread = run["log_evidence"].item(), run["log_evidence_error"].item()
    ax = panel(axes[3], "run", "log evidence")
    ax.plot(run["chain"], run["run_log_evidence"], "o", markersize=4)
    if np.isfinite(spread):
        ax.axhspan(value - spread, value + spread, color="grey", alpha=0.3, linewidth=0)
    for ax in axes[1:]:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))

    doubts = [f"The evidence is unreliable: {run.attrs['doubts']}."] if run.attrs["doubts"] else []
    praise = f"Log evidence {value:.2f} ± {spread:.2f}; R-hat {run['r_hat'].item():.3f}; "
    return figure, doubts, praise + f"{run['round_trips'].sum().item():,} round trips."
