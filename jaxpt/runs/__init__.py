"""Private. A simulation in time: the chunk loop, tuning, checkpoints and datasets."""

from jaxpt.runs._adapt import METHODS, Tuner, make_tuning
from jaxpt.runs._checkpoint import Checkpoint
from jaxpt.runs._checkpoint_file import CHECKSUM, CheckpointFile, require_settings
from jaxpt.runs._dataset import digest, labelled, measurements, start_and_goal
from jaxpt.runs._inputs import goal_for, ladder_for
from jaxpt.runs._loop import Loop, progress_bar
from jaxpt.runs._melting import Band, measured_ladder, set_ladders
from jaxpt.runs._sample import sample
from jaxpt.runs._signals import ending_on_sigterm
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._sizing import KernelType, instances_to_fill, kernel_for, make_job, runs_to_fill
from jaxpt.runs._tune import tune

__all__ = [
    "CHECKSUM",
    "METHODS",
    "Band",
    "Checkpoint",
    "CheckpointFile",
    "KernelType",
    "Loop",
    "Simulation",
    "Tuner",
    "digest",
    "ending_on_sigterm",
    "goal_for",
    "instances_to_fill",
    "kernel_for",
    "labelled",
    "ladder_for",
    "make_job",
    "make_tuning",
    "measured_ladder",
    "measurements",
    "progress_bar",
    "require_settings",
    "runs_to_fill",
    "sample",
    "set_ladders",
    "start_and_goal",
    "tune",
]
