"""The `jaxpt` command."""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import jaxpt
from jaxpt._keys import seed_key
from jaxpt._options import CLUSTERS, TRACES
from jaxpt.formats._entries import BOTH_WAYS
from jaxpt.formats._formats import FORMATS, WRITTEN_FORMATS
from jaxpt.problems import _classes
from jaxpt.runs import METHODS, measured_ladder
from jaxpt.schedules.feedback import DENSITIES
from jaxpt.solving import SCHEDULES
from jaxpt.storage._atomic import check_writable, replacing
from jaxpt.storage._meanings import OBJECTIVES
from jaxpt.studies._study import estimate

__all__ = ["main"]

_INFEASIBLE, _INTERRUPTED = 3, 130

_seed = click.option("--seed", type=int, default=0, show_default=True, help="Of the random key.")
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_time_limit = click.option("--time-limit", type=float, metavar="SEC", help="Compilation included.")
_checkpoint = click.option(
    "--checkpoint", metavar="FILE", help="Save to it as the work goes, and resume if it exists."
)


def _output(help: str, required: bool = False) -> Callable[..., Any]:
    def check(context: Any, option: Any, path: str | None) -> str | None:
        if path is not None:
            check_writable(path)
        return path

    return click.option(
        "-o", "--output", required=required, callback=check, metavar="FILE", help=help
    )


def _instance_file(command: Callable[..., int]) -> Callable[..., int]:
    """Add FILE and the options of `jaxpt.read`; the command gets the problem instead."""

    @click.argument("file")
    @click.option("--format", help=f"One of {', '.join(FORMATS)}. The default is to detect it.")
    @click.option("--instance", type=int, help="Which problem of the file, from 0.")
    @click.option("--maximize", is_flag=True, help="Maximise the file's objective.")
    @click.option(
        "--both-ways",
        type=click.Choice(BOTH_WAYS),
        help="For pairs listed as i j and as j i. The default adds them, with a warning.",
    )
    @functools.wraps(command)
    def reading(file: str, **options: Any) -> int:
        _refuse_overwriting(file, options["output"])
        _refuse_overwriting(options["checkpoint"] or file, options["output"])
        names = "format", "instance", "maximize", "both_ways"
        return command(jaxpt.read(file, **{name: options.pop(name) for name in names}), **options)

    return reading


def _sweeps(context: click.Context, option: click.Parameter, text: str | None) -> int | str | None:
    return text if text in (None, "auto") else click.INT(text, option, context)


def _ladder(context: click.Context, option: click.Parameter, text: str) -> Any:
    if text == "auto":
        return text
    if text.endswith(".nc") or Path(text).is_file():
        return jaxpt.load(text)
    if text.count(":") != 2:
        return [click.FLOAT(x, option, context) for x in text.replace(",", " ").split()]
    *ends, rungs = text.split(":")
    cold, hot = (click.FLOAT(x, option, context) for x in ends)
    return jaxpt.schedules.geometric(cold, hot, click.INT(rungs, option, context))


def _names(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    return ",".join(texts).replace(",", " ").split()


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxpt.__version__, prog_name="jaxpt")
def _commands() -> None:
    """Parallel tempering for Ising, QUBO, max-cut and MaxSAT problems."""


@_commands.command("solve")
@_instance_file
@click.option(
    "--schedule",
    type=click.Choice(SCHEDULES),
    default="auto",
    show_default=True,
    help="Any but auto is plain parallel tempering on that ladder.",
)
@click.option(
    "--time-limit", type=float, metavar="SEC", help="The default is until runs agree, within 10 s."
)
@click.option("--sweeps", type=int, help="Stop after so many, for a repeatable result.")
@click.option("--keep", type=int, help="Also report so many of the best distinct states.")
@click.option("--target", type=float, help="Stop at this objective.")
@_checkpoint
@_seed
@_output("Save the run, with its best state, as NetCDF.")
@_json
def _solve(
    problem: jaxpt.Problem,
    seed: int,
    output: str | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Look for the best state of the problem in FILE.

    The exit status is 3 if no state was found that meets the file's constraints.
    """
    run = jaxpt.solve(seed_key(seed), problem, **options)
    if not as_json:
        for value, is_feasible in zip(
            *np.atleast_1d(run["best_objective"], run["feasible"]), strict=True
        ):
            verdict = "best" if is_feasible else "infeasible, with the"
            number = f"{value + 0.0:.15g}" if isinstance(value, float) else str(value)
            click.echo(f"{verdict} {OBJECTIVES[problem.kind]}: {number}")
        click.echo(
            f"{run.attrs['sweeps']:,} sweeps of {run.sizes['run']} runs with {run.sizes['rung']} "
            f"rungs in {run.attrs['seconds']:.2f} s, "
            f"after {run.attrs['compile_seconds']:.2f} s of compiling; "
            f"stopped by {run.attrs['stop_reason']}",
            err=True,
        )
    names = "best_objective", "best_energy", "best_state", "site", "top_objective", "top_state"
    shown = [name for name in (*names, "feasible") if as_json and name in run.variables]
    return _finish(run, output, shown) or (0 if run["feasible"].all() else _INFEASIBLE)


@_commands.command("sample")
@_instance_file
@click.option(
    "--temperatures",
    default="auto",
    callback=_ladder,
    show_default=True,
    metavar="LADDER",
    help="A list like 1,1.5,2; or COLD:HOT:RUNGS for a geometric one; or a file that tune saved.",
)
@click.option("--sweeps", type=int, default=1000, show_default=True, help="Measured sweeps.")
@click.option("--burn-in", type=int, default=0, show_default=True, help="Sweeps before those.")
@click.option("--runs", type=int, default=1, show_default=True, help="Independent ladders.")
@click.option("--measure", multiple=True, callback=_names, help="spin_glass, magnet, or both.")
@click.option("--record", multiple=True, callback=_names, help=f"Any of {', '.join(TRACES)}.")
@click.option("--cluster", type=click.Choice(CLUSTERS), help="A move to add to the flips.")
@click.option("--thin", type=int, default=1, show_default=True, help="Sweeps between records.")
@_time_limit
@_checkpoint
@_seed
@_output("Save the run as NetCDF.")
@_json
def _sample(
    problem: jaxpt.Problem, seed: int, output: str | None, as_json: bool, **options: Any
) -> int:
    """Sample the problem in FILE, and print the averages over the runs at each temperature."""
    run = jaxpt.sample(seed_key(seed), problem, **options)
    names = ["temperature", "mean_energy", "flip_acceptance", "flow"]
    if not as_json:
        table = run[names[1:]].mean("run").to_dataframe()[names]
        click.echo(table.to_string(float_format="{:.7g}".format))
    return _finish(run, output, [*names, "best_objective"] * as_json)


@_commands.command("tune")
@_instance_file
@click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default="feedback",
    show_default=True,
    help="How to move the rungs.",
)
@click.option("--t-min", type=float, help="The default is where low states freeze.")
@click.option("--t-max", type=float, help="The default is where they melt.")
@click.option(
    "--rungs", type=int, default=30, show_default=True, help="Temperatures in the ladder."
)
@click.option("--iterations", type=int, help="The default depends on the method.")
@click.option("--sweeps", metavar="INTEGER|auto", callback=_sweeps, help="In each iteration.")
@click.option("--density", type=click.Choice(DENSITIES), help="For the feedback method.")
@click.option("--runs", type=int, default=1, show_default=True, help="Their counts are pooled.")
@_time_limit
@_checkpoint
@_seed
@_output("Save the ladder and its history as NetCDF.")
@_json
def _tune(
    problem: jaxpt.Problem,
    t_min: float | None,
    t_max: float | None,
    rungs: int,
    density: str | None,
    seed: int,
    output: str | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Adapt a ladder to the problem in FILE, and print its temperatures."""
    if t_min is None or t_max is None:
        cold, *_, hot = measured_ladder(seed_key(seed), problem)
        # One given end may lie beyond the other's measured place, so the width is kept.
        t_max = max(hot, (t_min or 0) * hot / cold) if t_max is None else t_max
        t_min = min(cold, t_max * cold / hot) if t_min is None else t_min
    options |= {} if density is None else {"density": density}
    tuned = jaxpt.tune(
        seed_key(seed), problem, jaxpt.schedules.geometric(t_min, t_max, rungs), **options
    )
    for ladder in () if as_json else np.atleast_2d(tuned["temperature"]):
        click.echo(" ".join(f"{temperature:.7g}" for temperature in ladder))
    return _finish(tuned, output, ["temperature"] * as_json)


@_commands.command("generate")
@click.argument("problem_class", metavar="CLASS", type=click.Choice(_classes.CLASSES))
@click.argument("sites", type=int)
@click.option("--instances", type=int, help="Write a batch, which needs an .npz file.")
@click.option(
    "--format", type=click.Choice(WRITTEN_FORMATS), help="The default follows the suffix."
)
@_seed
@_output("The file to write. Only .npz keeps a planted state.", required=True)
def _generate(
    problem_class: str,
    sites: int,
    instances: int | None,
    format: str | None,
    seed: int,
    output: str,
) -> None:
    """Write a random problem with SITES spins.

    CLASS is wishart, or one of 2d, 3d, 4d and sk followed by -bimodal or -gaussian.
    """
    problem = _classes.generate(seed_key(seed), problem_class, sites, instances)
    assert isinstance(problem, jaxpt.Problem)  # as all CLASSES are
    jaxpt.write(problem, output, format)
    for energy in () if problem.ground_energy is None else np.atleast_1d(problem.ground_energy):
        click.echo(f"ground energy: {float(energy)!r}")


@_commands.command("study")
@click.argument("config")
@_output("The NetCDF result. The default is CONFIG with the suffix .nc.")
@click.option("--estimate", "only_estimate", is_flag=True, help="Print the duration, and stop.")
def _study(config: str, output: str | None, only_estimate: bool) -> None:
    """Run the study in the TOML file CONFIG, or go on with it."""
    output = output or str(Path(config).with_suffix(".nc"))
    _refuse_overwriting(config, output)
    if only_estimate:
        click.echo(estimate(config, output))
        return
    columns = ["instances", "solved_fraction", "tts", "tts_error", "is_lower_bound"]
    table = jaxpt.study(config, output)[columns].to_dataframe(["case", "schedule"])[columns]
    click.echo(table[table["instances"] > 0].to_string(float_format="{:.3g}".format))


@_commands.command("check")
def _check() -> int:
    """Check each kernel against exact results on this device, and print its speed."""
    from jaxpt import _selfcheck

    return _selfcheck.main()


@_commands.command("plot")
@click.argument("file")
@_output("The picture. The default is FILE with the suffix .png.")
def _plot(file: str, output: str | None) -> None:
    """Draw one page on the run, tuning or study saved in FILE."""
    import matplotlib

    matplotlib.use("Agg")
    picture = Path(output or Path(file).with_suffix(".png"))
    _refuse_overwriting(file, str(picture))
    figure = jaxpt.plot.summary(jaxpt.load(file))
    with replacing(picture) as scratch:
        figure.savefig(scratch, format=picture.suffix[1:] or "png", dpi=120)
    click.echo(picture)


def _refuse_overwriting(source: str, output: str | None) -> None:
    if output is not None and Path(source).resolve() == Path(output).resolve():
        raise ValueError(f"the output would overwrite the input {source}")


def _finish(result: xr.Dataset, output: str | None, json_names: list[str]) -> int:
    """Print first, so that a failed save loses no answer."""
    if json_names:
        attrs = {
            name: result.attrs[name]
            for name in ("problem_kind", "sweeps", "seconds", "compile_seconds", "stop_reason")
            if name in result.attrs
        }
        values = {name: result[name].values.tolist() for name in json_names}
        click.echo(
            json.dumps(
                values | attrs | {"interrupted": bool(result.attrs["interrupted"])}, default=str
            )
        )
    if output is not None:
        jaxpt.save(result, output)
    return _INTERRUPTED if result.attrs["interrupted"] else 0


def main() -> None:
    """Run the command line. An error is one line, and an interrupt exits with 130."""
    warnings.formatwarning = lambda message, *_, **__: f"jaxpt: warning: {message}\n"  # type: ignore[assignment]
    try:
        sys.exit(_commands.main(prog_name="jaxpt", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        click.echo("jaxpt: interrupted", err=True)
        sys.exit(_INTERRUPTED)
    except (
        click.ClickException,
        ValueError,
        TypeError,
        OSError,
        MemoryError,
        ImportError,
    ) as error:
        message = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(f"jaxpt: error: {' '.join(message.split())}", err=True)
        sys.exit(getattr(error, "exit_code", 1))
