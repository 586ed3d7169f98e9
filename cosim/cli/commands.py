"""The commands and their options."""

import json
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.cli import terminal
from cosim.cli.running import FAILED, log_to_stderr, progress_bar, reporting_errors
from cosim.runs.claim import NewFolder

app = typer.Typer(
    help="Site, size and dispatch batteries on an OpenDSS feeder, and verify them in a mosaik co-simulation.",
    epilog="Example: cosim plan pompern2023-33",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Target = Annotated[str, typer.Argument(metavar="TARGET", help="A scenario file, a feeder file or a built-in name.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]
Force = Annotated[bool, typer.Option("--force", help="Write into a run folder that is not empty.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]
Verbose = Annotated[bool, typer.Option("--verbose", callback=log_to_stderr, help="Log each stage to standard error.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="For everything random. Default: the scenario's.")]
Batteries = Annotated[int | None, typer.Option(metavar="K", help="At most this many batteries.")]
_ALGORITHMS = "lp, pso, gwo, egwo, woa, firefly, avoa, ssa, eo, ieo, ga, de, cmaes or file.py:Class"
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes. Default: one, with a thread per core.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A dask scheduler to run on.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint of a run that was stopped.")]


def _default_folder(target: str, command: str, resume: bool) -> Path | NewFolder:
    return NewFolder(target, command).last() if resume else NewFolder(target, command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"cosim {cosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    debug: Debug = False,
    verbose: Verbose = False,
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    context.obj = debug


@app.command(epilog="Example: cosim plan Master.dss --batteries 2 --out runs/two")
def plan(
    context: typer.Context,
    target: Target,
    out: Out = None,
    algorithm: Annotated[str | None, typer.Option(metavar="A", help=f"{_ALGORITHMS}. Default: lp.")] = None,
    seed: Seed = None,
    batteries: Batteries = None,
    engine: Annotated[str | None, typer.Option(metavar="batch|opendss", help="The search's power flow.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Site, size and dispatch batteries, then verify them in co-simulation."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            run = cosim.plan(
                target,
                out=out or _default_folder(target, "plan", resume),
                algorithm=algorithm,
                seed=seed,
                batteries=batteries,
                engine=engine,
                workers=workers,
                scheduler=scheduler,
                resume=resume,
                force=force,
                progress=progress,
            )
        cosim.cli.printing.run(run, as_json)


@app.command(epilog="Example: cosim simulate study.toml --out runs/study")
def simulate(
    context: typer.Context,
    target: Target,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Co-simulate a scenario's batteries and controllers over time."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            run = cosim.simulate(target, out=out or NewFolder(target, "simulate"), force=force, progress=progress)
        cosim.cli.printing.run(run, as_json)


@app.command(epilog="Example: cosim sweep study.toml --vary costs.capital.per_kwh=150,250,350")
def sweep(
    context: typer.Context,
    target: Target,
    vary: Annotated[list[str], typer.Option(metavar="KEY=A,B", help="A scenario key and its values. It may repeat.")],
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Plan once for each combination of some keys' values."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            folder = out or _default_folder(target, "sweep", resume)
            run = cosim.sweep(
                target,
                vary,
                out=folder,
                workers=workers,
                scheduler=scheduler,
                resume=resume,
                force=force,
                progress=progress,
            )
        cosim.cli.printing.run(run, as_json)
        if all(point["error"] for point in run["points"]):
            raise typer.Exit(FAILED)


@app.command(epilog="Example: cosim flow ieee33-unbalanced --json")
def flow(
    context: typer.Context,
    target: Target,
    engine: Annotated[
        str, typer.Option(metavar="E", help="opendss, batch, pandapower, power-grid-model or gridlabd.")
    ] = "opendss",
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Solve one power flow at the feeder's own loads."""
    with reporting_errors(debug or context.obj):
        result = cosim.power_flow(target, engine=engine)
        if as_json:
            typer.echo(json.dumps(result, indent=2))
        else:
            cosim.cli.printing.flow(result)
        if not result["converged"]:
            typer.echo(f"Error: {target}: the power flow did not converge. Check its loads and impedances.", err=True)
            raise typer.Exit(FAILED)


@app.command(epilog="Example: cosim benchmark wong2019:two --algorithms woa,pso,firefly --runs 5")
def benchmark(
    context: typer.Context,
    target: Target,
    algorithms: Annotated[str, typer.Option(metavar="A,A", help=f"Some of {_ALGORITHMS}.")],
    runs: Annotated[int, typer.Option(metavar="N", help="Seeds for each algorithm.")] = 10,
    out: Out = None,
    seed: Seed = None,
    batteries: Batteries = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Compare algorithms over seeds, at an equal number of evaluations."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            run = cosim.benchmark(
                target,
                algorithms=algorithms,
                runs=runs,
                out=out or _default_folder(target, "benchmark", resume),
                seed=seed,
                batteries=batteries,
                workers=workers,
                scheduler=scheduler,
                resume=resume,
                force=force,
                progress=progress,
            )
        cosim.cli.printing.run(run, as_json)


@app.command(epilog="Example: cosim pareto ieee33-unbalanced --objectives cost,loss_kwh,unbalance")
def pareto(
    context: typer.Context,
    target: Target,
    objectives: Annotated[
        str, typer.Option(metavar="O,O", help="cost, investment, metrics or costs.NAME.")
    ] = "cost,loss_kwh",
    algorithm: Annotated[
        str | None, typer.Option(metavar="A", help="nsga2 or nsga3. Default: nsga2 for two objectives.")
    ] = None,
    out: Out = None,
    seed: Seed = None,
    batteries: Batteries = None,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Find the trade-off between objectives, and verify every point of it."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            folder = out or NewFolder(target, "pareto")
            run = cosim.pareto(
                target,
                objectives=objectives,
                algorithm=algorithm,
                out=folder,
                seed=seed,
                batteries=batteries,
                force=force,
                progress=progress,
            )
        cosim.cli.printing.run(run, as_json)


@app.command(epilog="Example: cosim reproduce pompern2023")
def reproduce(
    context: typer.Context,
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="A paper. Default: all four.")] = None,
    out: Out = None,
    full: Annotated[bool, typer.Option("--full", help="Search at the papers' own budgets.")] = False,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Set the published figures beside ours, and the papers' plans against ours."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            folder = out or NewFolder(study or "all", "reproduce")
            run = cosim.reproduce(study, out=folder, full=full, force=force, progress=progress)
        cosim.cli.printing.run(run, as_json)
        if any(row["status"] == "FAILED" for row in run["figures"]):
            raise typer.Exit(FAILED)


@app.command(epilog='Example, in a SimConfig: {"cmd": "%(python)s -m cosim serve feeder %(addr)s"}')
def serve(
    context: typer.Context,
    simulator: Annotated[str, typer.Argument(metavar="SIMULATOR", help="feeder, controller, optimizer or forecaster.")],
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Where the mosaik world is.")],
    listen: Annotated[bool, typer.Option("--listen", help="Wait there for the world to connect.")] = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Run one of our mosaik simulators as a process of its own."""
    with reporting_errors(debug or context.obj):
        cosim.serve(simulator, address, listen=listen)


@app.command(epilog="Example: cosim compare ieee33-unbalanced --engines batch,pandapower")
def compare(
    context: typer.Context,
    target: Target,
    engines: Annotated[
        str | None,
        typer.Option(
            metavar="E,E",
            help="Of batch, pandapower, power-grid-model, gridlabd and native. Default: all but the last.",
        ),
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Results from elsewhere, or measurements.")
    ] = None,
    voltage_tolerance_pu: Annotated[float, typer.Option(metavar="PU", help="On every voltage.")] = 1e-5,
    power_tolerance_pct: Annotated[float, typer.Option(metavar="PCT", help="On losses and on import.")] = 0.01,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Set other simulators beside OpenDSS, on a feeder, a scenario or a finished plan's folder."""
    with reporting_errors(debug or context.obj):
        with progress_bar() as progress:
            run = cosim.compare(
                target,
                engines=engines,
                against=against,
                voltage_tolerance_pu=voltage_tolerance_pu,
                power_tolerance_pct=power_tolerance_pct,
                out=out or NewFolder(target, "compare"),
                force=force,
                progress=progress,
            )
        cosim.cli.printing.run(run, as_json)
        if not run["passed"]:
            raise typer.Exit(FAILED)


@app.command(epilog="Example: cosim check study.toml")
def check(
    context: typer.Context, target: Target, as_json: Json = False, debug: Debug = False, verbose: Verbose = False
) -> None:
    """List every problem of a scenario and its feeder, and summarise the feeder."""
    with reporting_errors(debug or context.obj, as_json):
        result = cosim.check(target)
        if as_json:
            typer.echo(json.dumps(result | {"problems": []}, indent=2))
        else:
            cosim.cli.printing.check(result)


Kv = Annotated[float | None, typer.Option("--kv", metavar="KV", help="For a branch table: the voltage between phases.")]
Replace = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


@app.command(epilog="Example: cosim init Master.dss --out study.toml")
def init(
    context: typer.Context,
    feeder: Annotated[str, typer.Argument(metavar="FEEDER", help="A feeder file or a built-in feeder.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The scenario to write.")] = Path("scenario.toml"),
    kv: Kv = None,
    force: Replace = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Write a commented scenario for a feeder. It runs as it is."""
    with reporting_errors(debug or context.obj):
        path = cosim.init(feeder, out=out, kv=kv, force=force)
        typer.echo(f"Wrote {path}. Edit it, and then run: cosim plan {path}")


@app.command(epilog="Example: cosim convert branches.csv --loads loads.csv --kv 12.66")
def convert(
    context: typer.Context,
    feeder: Annotated[str, typer.Argument(metavar="FEEDER", help="A MATPOWER case or a branch table.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The .dss file to write. Default: NAME.dss.")] = None,
    kv: Kv = None,
    loads: Annotated[Path | None, typer.Option(metavar="FILE", help="For a branch table: the load table.")] = None,
    source: Annotated[str, typer.Option(metavar="BUS,BUS", help="For a branch table: the source's buses.")] = "",
    force: Replace = False,
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Write a MATPOWER case, or branch and load tables, as plain .dss."""
    with reporting_errors(debug or context.obj):
        path = cosim.convert(feeder, out=out, kv=kv, loads=loads, source=source, force=force)
        typer.echo(f"Wrote {path}. What was assumed is at its top.")


@app.command(epilog="Example: cosim report runs/ieee33-plan")
def report(
    context: typer.Context,
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    debug: Debug = False,
    verbose: Verbose = False,
) -> None:
    """Write a run's report.html anew, from its folder alone."""
    with reporting_errors(debug or context.obj):
        typer.echo(f"Wrote {cosim.rebuild_report(run)}")


@app.command("list", epilog="Example: cosim list")
def list_builtins(as_json: Json = False) -> None:
    """List the built-in feeders, scenarios and profiles."""
    builtins = cosim.list_builtins()
    if as_json:
        typer.echo(json.dumps([builtin._asdict() for builtin in builtins], indent=2))
    else:
        terminal.table(["Kind", "Name", "Description"], builtins, left=3)
