"""The user's own EPANET file, with what a fit has learned in place of its guesses."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.analysis.diagnosis.calibration import Calibration, calibration, trial
from gpgraph.analysis.diagnosis.estimates import condition_errors
from gpgraph.analysis.diagnosis.explanations import explanations
from gpgraph.analysis.diagnosis.shut import shut_edges
from gpgraph.data.arguments import check_method
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import law_units, setting_sizes
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.posterior import Posterior
from gpgraph.io.epanet.engine import EngineError, byte_encoding, library
from gpgraph.io.epanet.file import read_file, read_network
from gpgraph.io.epanet.parts import CALIBRATED, WaterNetwork
from gpgraph.io.epanet.replay import Replay
from gpgraph.io.epanet.rewriting import NOTABLE, Rewriter
from gpgraph.io.epanet.roughness import LearnedLaws
from gpgraph.io.epanet.text import encoding_for
from gpgraph.io.epanet.verdict import Verdict, verdict
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice, quietly
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.models.base import posterior_of
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.steady.posterior.member import SteadyMember, steady
from gpgraph.utils.devices import on_model_device
from gpgraph.utils.files import replacing


class Exported(NamedTuple):
    """Sentences on what the file could not hold, and on how EPANET does with it."""

    notes: list[str]
    checks: list[str]


def export_epanet(model: ConservedGraphGP, path: str | PathLike, source: str | PathLike | None = None) -> list[str]:
    """Write the model's EPANET file with its fitted roughness, valves, pumps and demands. All else is kept.

    EPANET is then run on it under the training conditions. A :class:`DataWarning` says if the original was closer.

    Args:
        model: One that was fitted on an EPANET file's graph.
        path: The file to write.
        source: That EPANET file, if the graph came from a WNTR model or from an older release, and so lacks its text.

    Returns:
        Sentences on what EPANET's formulas could not express, and on how far the file is from the model if that is
        notable. They head the file too, as comments, with all the distances.
    """
    return write_calibrated(model, Path(path), None if source is None else Path(source)).notes


@one_at_a_time
@on_model_device
def write_calibrated(model: ConservedGraphGP, path: Path, source: Path | None) -> Exported:
    graph = model.graph
    member, sizes = fitted_to_file(model, "export_epanet")
    original = original_file(graph, source)
    writer = rewritten(member, original, sizes)
    notes = _not_expressed(posterior_of(model), writer, sizes)
    text = str(writer.text)
    encoding = byte_encoding(original.encoding)
    if encoding != original.encoding.removesuffix("-sig"):
        notes.insert(0, f"EPANET cannot open a file in {original.encoding}, so this one is in {encoding}.")
    remarks, checks = _checked(Replay(trial(member), sizes, original), text, encoding, Words.of(graph), path)
    ending = "\r\n" if "\r\n" in text else "\n"
    lines = dict.fromkeys([CALIBRATED, *checks, *remarks, *notes])
    heading = "".join(f"; {line[:250]}{ending}" for line in lines)
    with replacing(path) as temporary:
        temporary.write_bytes(heading.encode(encoding, "replace") + text.encode(encoding))
    return Exported(remarks + notes, checks)


def fitted_to_file(model: ConservedGraphGP, taker: str) -> tuple[SteadyMember, tuple[float, float]]:
    """The best member of a model that has an EPANET file's laws, and the sizes of its units of head and flow."""
    check_method(model, "laplace", taker)
    member = steady(posterior_of(model).best, taker)
    sizes = law_units(model.graph)
    if sizes is None or not power_law_of(model.edges.mean_module).is_absolute.any():
        raise InputError("The model was not fitted to the laws of an EPANET file, in their units. Fit its .inp file.")
    return member, sizes


def rewritten(member: SteadyMember, original: WaterNetwork, sizes: tuple[float, float]) -> Rewriter:
    """The file with all that the member has learned."""
    found = calibration(member)
    writer = Rewriter(original)
    writer.links(_in_metres(found, member.problem.graph, *sizes), shut_edges(member))
    writer.demands(found.sources.factor, found.sources.added * sizes[1])
    return writer


def original_file(graph: FlowGraph, source: Path | None = None) -> WaterNetwork:
    """The one that the graph holds, or else the ``source``."""
    known = layout_of(graph).epanet
    if source is None and not known.get("text"):
        raise InputError("The model does not hold its EPANET file. Name that file as the source (--graph).")
    if source is None:
        encoding = known.get("encoding") or encoding_for(known["text"], [*graph.vertices, *graph.edges])
        return read_network(known["text"], encoding, Path("The model's file"))
    network = read_file(source)
    differ = {link.name for link in network.links} ^ set(graph.edges)
    if differ:
        names = listing(sorted(differ))
        raise InputError(f"{source} is not the model's network: only one of them has the links {names}.")
    return network


def _in_metres(found: Calibration, graph: FlowGraph, length: float, flow: float) -> dict[str, LearnedLaws]:
    regulates = layout_of(graph).edge_table.reindex(columns=["regulates"]).regulates
    lifts = found.edges.lift * length
    settings = found.edges.setting * setting_sizes(regulates, length, flow)
    parts = found.fluxes * flow, found.drops * length, found.weights, found.effects / length, lifts, settings
    return dict(zip(graph.edges, map(LearnedLaws, *parts), strict=True))


def _not_expressed(posterior: Posterior, writer: Rewriter, sizes: tuple[float, float]) -> list[str]:
    problem = posterior.problem
    notes = [f"The {what}: {listing(names)}." for what, names in writer.lost.items()]
    strays = sorted(writer.strays, key=writer.strays.__getitem__, reverse=True)
    if strays:
        size = f"{writer.strays[strays[0]] / sizes[0]:.2g} {Words.of(problem.graph).unit('potential')}"
        notes.append(f"The learned laws of {listing(strays)} stray from EPANET's formulas, by up to {size} RMS.")
    if problem.snapshots and problem.snapshots.covariates:
        notes.append(f"The covariates {listing(problem.snapshots.covariates)} are written at their means.")
    if len(posterior.members) > 1:
        likeliest = explanations(posterior).iloc[0]
        notes.append(
            f"The readings allow {len(posterior.members)} explanations, which diagnose lists. This file has the "
            f"likeliest, at {likeliest.probability:.0%}: {likeliest.explanation}."
        )
    sources, offsets = condition_errors(posterior)
    notes += _of_demands(writer.network, -sources[["given", "correction"]] * sizes[1])
    offsets = offsets.query("low > 0 or high < 0").offset
    if len(offsets):
        sizes_of = ", ".join(f"{name!r} by {offset:+.2g}" for name, offset in offsets.items())
        notes.append(f"The gauges' datums, in units of head, are no part of the network. They are off: {sizes_of}.")
    return notes


def _of_demands(network: WaterNetwork, demands: pd.DataFrame) -> list[str]:
    """Roughness and demands were fitted together, so each holds only with the other. A supply is no demand."""
    given = demands.given.clip(lower=0).sum()
    change = demands.correction[demands.given >= 0].sum()
    notes = []
    steps = np.arange(max(map(len, network.patterns.values()), default=1) or 1)
    totals = 0.0
    for node in (node for node in network.nodes if node.kind == "junction"):
        parts = (
            base * np.take(network.patterns.get(name or "") or [1.0], steps, mode="wrap") for base, name in node.values
        )
        totals = totals + np.maximum(sum(parts), 0.0)
    if not (1 - NOTABLE) * np.min(totals) <= given <= (1 + NOTABLE) * np.max(totals):
        notes.append("The fit had other mean demands than the file. Their factors are applied to the file's own.")
    if given and abs(change / given) > NOTABLE:
        notes.append(f"The total demand changes by {change / given:+.0%}. The roughness holds only together with that.")
    return notes


def _checked(replay: Replay, text: str, encoding: str, words: Words, path: Path) -> tuple[list[str], list[str]]:
    """What is wrong with the written text, and how far EPANET on it is from the model and the readings."""
    try:
        if library() is None:
            raise EngineError("EPANET 2.3 is not installed; it comes with the extra 'epanet'")
        with quietly():  # the original has given its notices
            runs = [replay.at_sensors(each) for each in (read_network(text, encoding, path), replay.original)]
        is_unsolved = (runs[0] + runs[1]).isna().all(axis=1)
        if is_unsolved.all():
            raise EngineError("it balances none of the training rows")
    except (EngineError, InputError) as error:
        found = Verdict([], [], f"EPANET cannot run the file, so its distance from the model is not known: {error}.")
        found.remarks.append(found.warning)
    else:
        read = replay.trial.read[~is_unsolved]
        forecast = replay.trial.forecast[~is_unsolved]
        found = verdict(runs[0], runs[1], read, forecast, words, replay.sizes[0])
        if is_unsolved.any():
            found.remarks.append(f"EPANET cannot balance {is_unsolved.sum()} of the rows, which are not compared.")
    if found.warning:
        notice(f"{path}: {found.warning}")
    return found.remarks, found.distances
