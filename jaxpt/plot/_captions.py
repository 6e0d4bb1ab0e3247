"""Captions: what was run, and what the error bars are."""

import numpy as np
import xarray as xr

from jaxpt._options import exchanges_clusters
from jaxpt.plot._data import Datasets, is_search, measured, named
from jaxpt.plot._errors import is_batch, obstacle

_KINDS = {"ising": "Ising problem", "qubo": "QUBO", "maxcut": "Max-cut problem"}
_KINDS |= {"polynomial": "Polynomial", "maxsat": "Formula"}


def caption(data: Datasets, errors: bool = False, name: str | None = None) -> str:
    """Describe the datasets. A sentence that does not hold for all is given with their labels."""
    datasets = named(data)
    sentences = []
    for describe in (lambda one: subject(one, name), _work, *[_error_bars] * errors):
        labels: dict[str, list[str]] = {}
        for label, dataset in datasets.items():
            labels.setdefault(describe(dataset), []).append(str(label))
        sentences += [
            f"{text}." if len(labels) == 1 else f"{', '.join(own)}: {text}."
            for text, own in labels.items()
            if text
        ]
    return " ".join(sentences)


def subject(dataset: xr.Dataset, name: str | None = None) -> str:
    if "case" in dataset.coords:
        return ", ".join(np.atleast_1d(dataset["case"]).tolist())
    kind, sites = dataset.attrs.get("problem_kind"), dataset.attrs.get("sites")
    if kind not in _KINDS:
        return name or ("Model" if kind else "")
    text = f"{name or _KINDS[kind]}, N = {sites:,}"
    if "lattice_shape" in dataset.attrs:
        sides = " × ".join(map(str, np.atleast_1d(dataset.attrs["lattice_shape"])))
        text += f" ({sides} lattice)"
    return text + (
        f", mean of {dataset.sizes['instance']:,} instances" if is_batch(dataset) else ""
    )


def _work(dataset: xr.Dataset) -> str:
    if "case" in dataset.coords:
        is_mean = "instance" in dataset.dims
        return f"Mean of {dataset['instances'].max().item():,} instances" if is_mean else ""
    if "method" in dataset.attrs:
        pool = f" on {dataset.attrs['instances']:,} instances" if dataset.attrs.get("pool") else ""
        return f"Tuned by the {dataset.attrs['method']} method{pool}"
    if not dataset.attrs.get("sweeps"):
        return ""
    # The caller may have selected some runs, or averaged over all.
    runs = dataset["run"].size if "run" in dataset.coords else dataset.attrs.get("runs", 1)
    burn_in = dataset.attrs.get("burn_in")
    limit = "up to " * ("measured_sweeps" in dataset)
    text = f"{runs:,} run{'s' * (runs > 1)} of {limit}{dataset.attrs['sweeps']:,} sweeps"
    if is_search(dataset):
        return f"A search with {text}"
    return f"From {text}" + (f" after a burn-in of {burn_in:,}" if burn_in else ", with no burn-in")


def _error_bars(dataset: xr.Dataset) -> str:
    if reason := obstacle(measured(dataset)):
        return f"No error bars, as {reason}"
    units = "pairs of runs" if exchanges_clusters(dataset.attrs) else "runs"
    return f"Bars are one standard error over the {'instances' if is_batch(dataset) else units}"
