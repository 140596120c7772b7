"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from gpgraph.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    options = vars(_parser().parse_args(argv))
    try:
        import_module(f"gpgraph.cli.{options.pop('command')}").run(**options)
    except (InputError, OSError) as error:
        print(f"gpgraph: error: {error}", file=sys.stderr)
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpgraph", description="Learn a flow network's flux laws from a few sensors.")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="fit a generated fracture network and draw the result")
    demo.add_argument("-o", "--output", type=Path, default=Path("gpgraph-demo.png"), help="default: %(default)s")
    demo.add_argument("--seed", type=_count, default=0, help="chooses the network; default: %(default)s")

    paper = commands.add_parser("paper", help="rerun the paper's experiments on generated data, by both methods")
    paper.add_argument("-o", "--output", type=Path, default=Path("gpgraph-paper"), help="folder; default: %(default)s")
    paper.add_argument(
        "--epochs", type=_count, default=20_000, help="the most for the recovery method; default: %(default)s"
    )
    return parser


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)
