"""What each variable of a dataset means."""

import xarray as xr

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
    "measured_sweeps": "measured sweeps before the run stopped",
    "mean_energy": "mean energy",
    "heat_capacity": "heat capacity",
    "flip_acceptance": "flip acceptance",
    "swap_acceptance": "swap acceptance",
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
    "run_length": "sweeps in one run",
    "tts": "time to solution",
    "tts_error": "standard deviation of the time to solution",
    "is_lower_bound": "too few instances were solved to support the quantile",
    "solved_fraction": "fraction of instances solved",
    "success_probability": "fraction of runs that reached the reference energy",
    "instances": "number of instances",
    "log_z": "logarithm of the partition function",
    "entropy": "entropy",
    "effective_samples": "effective number of reweighted samples",
    "binder_ratio": "Binder ratio",
    "probability": "probability of the bin",
    "autocorrelation_time": "integrated autocorrelation time in sweeps",
    "drift": "change of the mean between the halves of the run, in standard errors",
    "is_equilibrated": "the two halves of the run agree",
}


def describe(dataset: xr.Dataset) -> xr.Dataset:
    """Give every variable its `long_name`, in place."""
    for name, variable in dataset.variables.items():
        stem = str(name).removesuffix("_error")
        fallback = f"standard error of the {LONG_NAMES.get(stem, stem)}" if stem != name else name
        variable.attrs["long_name"] = LONG_NAMES.get(str(name), fallback)
    return dataset
