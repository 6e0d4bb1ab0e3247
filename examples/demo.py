"""Tune a ladder on a planted Wishart problem, find the planted state, and save the run."""

import sys

import jax

import jaxpt

key = jax.random.key(0)
problem = jaxpt.problems.wishart(key, 64)
print(problem)

start = jaxpt.schedules.geometric(0.115, 1.4, 30)
tuned = jaxpt.tune(key, problem, start, method="feedback", runs=2)
distance = tuned.flow_distance
print(f"distance of the flow from ideal: {distance[0]:.2f} at first, {distance.min():.2f} tuned")

run = jaxpt.sample(key, problem, tuned.temperature, sweeps=5000, runs=8)
found = abs(run.best_state.values @ problem.planted_state) == problem.sites
print(f"planted energy {problem.ground_energy:.6f}, best energy {run.best_energy.min():.6f}")
print(f"{found.sum()} of {found.size} runs found the planted state")

jaxpt.save(run, "demo.nc")
print("saved demo.nc")
sys.exit(not found.any())
