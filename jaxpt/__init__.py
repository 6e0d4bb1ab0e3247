from jaxpt import problems, schedules, tempering
from jaxpt.io._netcdf import load, save
from jaxpt.problems._constructors import ising, maxcut, qubo
from jaxpt.runs._sample import sample
from jaxpt.runs._tune import tune
