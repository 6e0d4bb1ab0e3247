"""What each variable of a dataset means."""

import xarray as xr

OBJECTIVES = {"maxcut": "cut", "qubo": "QUBO value", "ising": "energy"}
OBJECTIVES |= {"polynomial": "value", "maxsat": "broken weight"}
LONG_NAMES = {
    "instance": "problem instance",
    "run": "independent run",
    "rung": "rung of the ladder, from cold to hot",
    "pair": "pair of rungs, numbered by the colder",
    "site": "site label",
    "sweep": "measured sweeps done",
    "iteration": "tuning iteration",
    "temperature": "temperature",
    "best_energy": "lowest energy found",
    "best_objective": "best objective found",
    "best_sweep": "sweep that first found the best state",
    "best_state": "best state found",
    "feasible": "the best state meets every constraint",
    "run_feasible": "the best state of the run meets every constraint",
    "measured_sweeps": "measured sweeps before the run stopped",
    "mean_energy": "mean energy",
    "heat_capacity": "heat capacity",
    "flip_acceptance": "flip acceptance",
    "swap_acceptance": "swap acceptance",
    "cluster_size": "mean number of sites in the cluster of a random site",
    "cluster_share": "mean share of the eligible sites in the cluster of a random site",
    "flow": "fraction of replicas that came from the cold end",
    "round_trips": "round trips from the cold end to the hot end and back",
    "energy": "energy",
    "state": "spins",
    "replica": "rung on which the replica began",
    "magnetisation": "magnetisation per spin",
    "overlap": "overlap per spin with the paired run",
    "ladder": "temperatures measured in each iteration",
    "flow_distance": "L2 distance of the flow from the ideal line; infinite before equilibrium",
    "iteration_sweeps": "sweeps of each run in the iteration",
    "is_trusted": "the flow was measured for long enough, in equilibrium",
    "barrier": "communication barrier",
    "recommended_rungs": "number of rungs that makes round trips cheapest",
    "run_best_state": "best state found by each run",
    "run_best_objective": "best objective found by each run",
    "rank": "place among the best states, from 0",
    "top_state": "best distinct states seen",
    "top_objective": "objectives of the best distinct states",
    "improvement": "improvement of the best state",
    "trace_objective": "best objective so far",
    "trace_sweep": "sweeps done at the improvement",
    "trace_seconds": "seconds from the call to the improvement",
    "energy_tolerance": "distance from a reference energy that counts as reaching it",
    "case": "problem class, size and number of rungs",
    "problem": "problem class",
    "file": "file of the instance",
    "sites": "number of sites",
    "rungs": "number of rungs",
    "t_min": "lowest temperature",
    "t_max": "highest temperature",
    "schedule": "ladder method",
    "first_hit": "sweep that first reached the reference energy",
    "reference_energy": "reference energy",
    "residual_energy": "best energy above the reference",
    "sweeps": "sweeps for which the outcome of the run is known",
    "flips_per_sweep": "attempted flips in one sweep of one run",
    "seconds_per_sweep": "seconds of the machine for one sweep of one run",
    "tuning_sweeps": "sweeps spent tuning one instance",
    "tuning_seconds": "seconds spent tuning one instance",
    "tuning_is_trusted": '1 if feedback with sweeps="auto" trusted its flow, else 0',
    "run_length": "sweeps in one run",
    "tts": "time to solution",
    "tts_error": "standard deviation of the time to solution",
    "is_lower_bound": "too few instances were solved to support the quantile",
    "solved_fraction": "fraction of instances solved",
    "success_probability": "fraction of runs that reached the reference energy",
    "instances": "number of instances",
    "log_z": "logarithm of the partition function",
    "chain": "independent run",
    "beta": "power of the likelihood",
    "log_evidence": "logarithm of the evidence",
    "run_log_evidence": "logarithm of the evidence by each run alone",
    "move_acceptance": "acceptance of the moves within a rung",
    "mean_log_likelihood": "mean log likelihood",
    "likelihood_support": "share of the prior on which the likelihood is not zero",
    "entropy": "entropy",
    "effective_samples": "effective number of samples",
    "binder_ratio": "Binder ratio",
    "probability": "probability of the bin",
    "autocorrelation_time": "integrated autocorrelation time in sweeps",
    "drift": "change of the mean between the halves of the run, in standard errors",
    "bin_drift": "largest change between the last logarithmic bins, in standard errors",
    "pooled_drift": "drift of the average over the instances",
    "pooled_bin_drift": "bin drift of the average over the instances",
    "link_identity": "energy above the one that the link overlap implies, in standard errors",
    "r_hat": "split R-hat of the energy",
    "is_equilibrated": "the run passed the tests of equilibrium",
    "is_batch_equilibrated": "the averages over the instances passed the tests of equilibrium",
    "is_reliable": "enough settled samples of overlapping rungs bear on this temperature",
    "observable": "observable",
    "average": "thermal average",
    "susceptibility": "susceptibility",
    "correlation_ratio": "correlation length over the side",
    "crossing_temperature": "temperature at which the two sizes cross",
    "size": "size of the smaller system",
    "next_size": "size of the larger system",
    "bin": "last measured sweep of the logarithmic bin",
    "block": "last measured sweep of the block",
    "block_sweeps": "sweeps in the block",
    "q2": "mean squared overlap",
    "q4": "mean fourth power of the overlap",
    "q2_k": "mean squared overlap at the smallest wave vector",
    "link_overlap": "mean link overlap",
    "abs_m": "mean absolute magnetisation",
    "m2": "mean squared magnetisation",
    "m4": "mean fourth power of the magnetisation",
    "m2_k": "mean squared magnetisation at the smallest wave vector",
    "squared_couplings": "sum of the squared Gaussian couplings",
    "uniform_energy": "mean energy of all states",
    "uniform_energy_spread": "standard deviation of the energy of all states",
}


_OF_A_RUN = {
    *("instance", "run", "rung", "pair", "site", "sweep", "bin", "block", "block_sweeps"),
    *("temperature", "mean_energy", "heat_capacity", "flip_acceptance", "swap_acceptance", "flow"),
    *("round_trips", "energy_tolerance", "measured_sweeps", "squared_couplings", "weight"),
    *("energy", "state", "replica", "magnetisation", "overlap"),
    *("uniform_energy", "uniform_energy_spread", "cluster_size", "cluster_share"),
}
_DERIVED = {
    "_error": "standard error of the {}",
    "_by_bin": "{} in each logarithmic bin",
    "_by_block": "{} in each block",
}


def describe(dataset: xr.Dataset) -> xr.Dataset:
    """Give every variable its `long_name`, in place."""
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = _long_name(str(name))
    return dataset


def is_reserved(name: str) -> bool:
    """Whether a run's dataset may have a variable or a dimension of this name."""
    is_derived = name.endswith(tuple(_DERIVED)) or name.startswith(("resume_", "state_", "best_"))
    return name in _OF_A_RUN or is_derived or "_axis_" in name


def _long_name(name: str) -> str:
    for suffix, pattern in _DERIVED.items():
        if name.endswith(suffix) and name not in LONG_NAMES:
            return pattern.format(_long_name(name.removesuffix(suffix)))
    return LONG_NAMES.get(name, name)
