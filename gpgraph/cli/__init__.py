"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from gpgraph.exceptions import InputError
from gpgraph.utils.version import VERSION


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 2 for bad input, or 130 if interrupted."""
    options = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names must not fail on an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", module="openpyxl")  # its remarks are on styles and extensions
            command = options.pop("command")
            guard = import_module("gpgraph.cli.guard")
            guard.check_inputs_are_safe(command, options)
            guard.warn_of_idle_options(options)
            import_module(f"gpgraph.cli.{command}").run(**options)
    except (InputError, OSError) as error:
        print(f"gpgraph: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpgraph: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"gpgraph: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpgraph", description="Learn a flow network's flux laws from a few sensors.")
    parser.add_argument("--version", action="version", version=f"gpgraph {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    reading = argparse.ArgumentParser(add_help=False)
    reading.add_argument("--encoding", help="of text files; detected by default")
    reading.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2026 is in February")
    reading.add_argument(
        "--units", choices=["file", "si"], help="of readings on an EPANET network; default: the model's, or the file's"
    )
    reading.add_argument("--tags", type=Path, help="a table with the columns tag, name and kind")
    reading.add_argument("--timezone", help="the network's, such as Europe/London; a model remembers it")
    reading.add_argument("--origin", help="when the EPANET file's patterns begin; a model remembers it")
    reading.add_argument("--every", help="resample to this step, such as 1h")
    reading.add_argument("--layout", type=Path, help="how to read each table: a file that gpgraph check wrote")
    using = argparse.ArgumentParser(add_help=False)
    using.add_argument("model", type=Path, help="a file that gpgraph fit wrote")
    planning = argparse.ArgumentParser(add_help=False)
    planning.add_argument(
        "model", type=Path, help="a file that gpgraph fit wrote; or before any reading, the network's"
    )
    drawing = argparse.ArgumentParser(add_help=False)
    drawing.add_argument("--plot", type=Path, help="also draw a picture: .png, .pdf or .svg")

    first = argparse.ArgumentParser(add_help=False)
    first.add_argument("data", type=Path, help="a folder of tables, a workbook, or one file of readings")
    first.add_argument("--graph", type=Path, help="a file of EPANET, svZeroDSolver, VMTK, dfnWorks, traces or pores")

    check = commands.add_parser("check", parents=[first, reading], help="show what the readings are taken for")
    check.add_argument("-o", "--output", type=Path, help="the layout to write; default: gpgraph-layout.toml")
    check.add_argument("--plot", type=Path, default=Path("gpgraph-check.png"), help="default: %(default)s")

    fit = commands.add_parser("fit", parents=[first, reading], help="learn a network from its readings")
    fit.add_argument("-o", "--output", type=Path, required=True, help="the model file to write")
    fit.add_argument("--method", choices=["laplace", "recovery"], default="laplace")
    terms = "shape, rectifying, level, features, space, inertia, storage, context"
    fit.add_argument("--terms", nargs="*", help=f"any of {terms}; chosen by evidence by default")
    fit.add_argument("--features", nargs="*", help="the edges' columns that may count; default: all that are spare")
    fit.add_argument("--device", default="cpu", help="where to compute, such as cuda; default: %(default)s")
    fit.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    update = commands.add_parser("update", parents=[using, reading], help="fold further readings into a fitted model")
    update.add_argument("data", type=Path, help="the new readings, laid out as for fit")
    update.add_argument("-o", "--output", type=Path, required=True, help="the model file to write")
    update.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    predict = commands.add_parser(
        "predict", parents=[planning, drawing, reading], help="predict every potential and flux, with bands"
    )
    predict.add_argument(
        "data",
        type=Path,
        nargs="?",
        help="the new conditions, laid out as for fit; by default the model's or the file's",
    )
    predict.add_argument("-o", "--output", type=Path, required=True, help="the table to write: .csv or .xlsx")
    predict.add_argument("--sources", action="store_true", help="also write the sources, as corrected")
    predict.add_argument("--modes", type=Path, help="also write the valves' modes: .csv or .xlsx")

    sensors = commands.add_parser(
        "sensors", parents=[planning, drawing, reading], help="rank the sites for further sensors"
    )
    sensors.add_argument(
        "data", type=Path, nargs="?", help="the scenarios; by default the training conditions, or the file's first day"
    )
    sensors.add_argument("--criterion", choices=["variance", "information", "leaks"], default="variance")
    sensors.add_argument("-n", "--count", type=_count, default=5, help="default: %(default)s")
    sensors.add_argument("--spacing", type=float, help="the least distance between sensors, along the edges")
    sensors.add_argument("--kind", choices=["potential", "flux"], help="consider only gauges, or only meters")
    sensors.add_argument("-o", "--output", type=Path, help="also write the list: .csv or .xlsx")

    diagnose = commands.add_parser(
        "diagnose", parents=[using, drawing, reading], help="check a fit or new readings for leaks and bad sensors"
    )
    diagnose.add_argument("data", type=Path, nargs="?", help="new readings; by default the fit itself is checked")
    diagnose.add_argument(
        "-o", "--output", type=Path, help="also write the suspects, or without data the edges: .csv or .xlsx"
    )

    _add_planning(commands, [planning, drawing, reading])

    export = commands.add_parser("export", parents=[using], help="write the EPANET file, calibrated")
    export.add_argument("-o", "--output", type=Path, required=True, help="the .inp file to write")
    export.add_argument("--graph", type=Path, help="the original file, if the model does not hold it")

    report = commands.add_parser("report", parents=[using, reading], help="write one page with a map and every check")
    report.add_argument("data", type=Path, nargs="?", help="new readings; by default those of the fit")
    report.add_argument("-o", "--output", type=Path, required=True, help="the .html file to write")
    report.add_argument("--scenario", type=Path, help="an edited copy of the EPANET file, to show beside the usual day")

    demo = commands.add_parser("demo", help="learn a generated nonlinear network, and draw the result")
    demo.add_argument("-o", "--output", type=Path, default=Path("gpgraph-demo.png"), help="default: %(default)s")
    demo.add_argument("--seed", type=_count, default=4, help="chooses the network; default: %(default)s, a typical one")

    paper = commands.add_parser("paper", help="rerun the paper's experiments on generated data, by both methods")
    experiments = ["circuit", "fractures", "artery", "timing"]
    paper.add_argument("experiment", nargs="?", choices=experiments, help="the only one to run; default: all")
    paper.add_argument("--seed", type=_count, help="draws other networks than the manual's")
    paper.add_argument("-o", "--output", type=Path, default=Path("gpgraph-paper"), help="folder; default: %(default)s")
    paper.add_argument(
        "--epochs", type=_count, default=2_500, help="the most for the recovery method; default: %(default)s"
    )
    return parser


def _add_planning(commands: Any, parents: list[argparse.ArgumentParser]) -> None:
    running = argparse.ArgumentParser(add_help=False, parents=parents)
    running.add_argument("network", type=Path, nargs="?", help="a scenario: an edited copy of the EPANET file")
    starts = running.add_mutually_exclusive_group()
    starts.add_argument("--start", dest="data", type=Path, help="readings to go on from; default: the file's start")
    starts.add_argument("--from-last", action="store_true", help="go on from the last readings of the fit")
    running.add_argument("--pressure", type=float, help="the least that customers need; default: 20 psi, or 14 m")
    running.add_argument("-n", "--count", type=_count, default=100, help="of draws; default: %(default)s")
    running.add_argument("--seed", type=_count, default=0, help="default: %(default)s")
    running.add_argument("-j", "--jobs", type=_jobs, help="cores to use; default: all, where that gains")
    running.add_argument("-o", "--output", type=Path, help="also write the table: .csv or .xlsx")

    simulate = commands.add_parser("simulate", parents=[running], help="run a day or a scenario in EPANET, with bands")
    simulate.add_argument("--hours", type=_count, default=24, help="default: %(default)s")
    simulate.add_argument("--risks", type=Path, help="also write each tank's, customer's and pump's: .csv or .xlsx")

    fireflow = commands.add_parser("fireflow", parents=[running], help="find the flow that each junction can give")
    fireflow.add_argument("--hour", type=_count, help="since the start; default: that of the greatest demand")
    fireflow.add_argument("--junctions", nargs="+", help="those to try; default: all")


def _jobs(text: str) -> int:
    if not (text.removeprefix("-").isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no number of cores; -1 is all")
    return int(text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)
