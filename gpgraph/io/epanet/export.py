"""The user's own EPANET file, with what a fit has learned in place of its guesses."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from gpgraph.base.errors import InputError, listing
from gpgraph.diagnosis.calibration import calibration
from gpgraph.diagnosis.estimates import condition_errors
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.front.model import ConservedGraphGP, posterior_of
from gpgraph.inference.steady.posterior import steady
from gpgraph.inputs.arguments import check_method
from gpgraph.inputs.graph import layout_of
from gpgraph.io.epanet import devices, laws
from gpgraph.io.epanet.file import read_file, read_network
from gpgraph.io.epanet.parts import Link, WaterNetwork
from gpgraph.io.epanet.text import InputText, Line, parameter_place
from gpgraph.io.units import law_units, setting_sizes, valve_setting_size
from gpgraph.runtime.devices import on_model_device
from gpgraph.storage.atomic import replacing

_NOTABLE = 0.05  # a law's misfit; or, of the mean flux, an edge's
_VISCOSITY, _LEAST_REYNOLDS, _ROUGHNESS_RANGE = 1.02e-6, 4e3, (1e-7, 0.05)  # m^2/s; and relative to the diameter


@on_model_device
def export_epanet(model: ConservedGraphGP, path: str | PathLike, source: str | PathLike | None = None) -> list[str]:
    """Write the model's EPANET file with its fitted roughness, valves, pumps and demands. All else is kept.

    Args:
        model: One that was fitted on an EPANET file's graph.
        path: The file to write.
        source: That EPANET file, if the graph came from a WNTR model or from an older release, and so lacks its text.

    Returns:
        Sentences on what EPANET's formulas could not express. They head the file too, as comments.
    """
    check_method(model, "laplace", "export_epanet")
    graph, known, posterior = model.graph, layout_of(model.graph).epanet, steady(posterior_of(model), "export_epanet")
    if (sizes := law_units(graph)) is None or not power_law_of(model.edges.mean_module).is_absolute.any():
        raise InputError("The model was not fitted to the laws of an EPANET file, in their units. Fit its .inp file.")
    if source is None and not known.get("text"):
        raise InputError("The model does not hold its EPANET file. Name that file as the source (--graph).")
    network = read_network(known["text"], Path("The model's file")) if source is None else read_file(Path(source))
    if differ := {link.name for link in network.links} ^ set(graph.edges):
        raise InputError(
            f"{source} is not the model's network: only one of them has the links {listing(sorted(differ))}."
        )
    (length, flow), found = sizes, calibration(posterior)
    edges, own = found.edges, layout_of(graph).edge_table.reindex(columns=["exponent", "regulates"])
    edges["conductance"] *= flow / length**own.exponent
    edges["setting"] *= setting_sizes(own.regulates, length, flow)
    edges[["lift", "flux"]] *= [length, flow]

    writer = _Writer(network)
    writer.links(edges)
    writer.demands(found.sources.factor, found.sources.added * flow)
    notes = [f"The {what}: {listing(names)}." for what, names in writer.lost.items()]
    if len(bent := edges.misfit[(edges.misfit > _NOTABLE) & (edges.flux > _NOTABLE * edges.flux.mean())]):
        names = listing(bent.sort_values(ascending=False).index)
        notes.append(f"The learned laws of {names} stray from EPANET's formulas by up to {bent.max():.0%}.")
    sources, offsets = condition_errors(posterior)
    notes += _of_demands(network, -sources[["given", "correction"]] * flow)
    if len(offsets := offsets.query("low > 0 or high < 0").offset):
        sizes_of = ", ".join(f"{name!r} by {offset:+.2g}" for name, offset in offsets.items())
        notes.append(f"The gauges' datums, in units of head, are no part of the network. They are off: {sizes_of}.")
    ending = "\r\n" if "\r\n" in str(network.text) else "\n"
    heading = "".join(f"; {line[:250]}{ending}" for line in ("Calibrated by gpgraph.", *notes))
    with replacing(Path(path)) as temporary:
        temporary.write_bytes((heading + str(writer.text)).encode())
    return notes


def _of_demands(network: WaterNetwork, demands: pd.DataFrame) -> list[str]:
    """Roughness and demands were fitted together, so each holds only with the other."""
    given, change, notes = demands.given.sum(), demands.correction.sum(), []
    junctions = [node for node in network.nodes if node.kind == "junction"]
    filed = sum(
        base * np.mean(network.patterns.get(name or "") or 1.0) for node in junctions for base, name in node.values
    )
    if abs(filed - given) > _NOTABLE * abs(given):
        notes.append("The fit had other mean demands than the file. Their factors are applied to the file's own.")
    if given and abs(change / given) > _NOTABLE:
        notes.append(f"The total demand changes by {change / given:+.0%}. The roughness holds only together with that.")
    return notes


class _Writer:
    """Takes values in m and m^3/s. ``lost`` lists names under what could not be done for them."""

    def __init__(self, network: WaterNetwork):
        self.network, self.text = network, InputText(network.text or "")
        self.length, self.flow, self.pressure = network.units
        self.lost: dict[str, list[str]] = {}

    def links(self, fitted: pd.DataFrame) -> None:
        links, network = {link.name: link for link in self.network.links}, self.network
        elevations = {node.name: node.elevation for node in network.nodes}
        statuses = {words[0]: line for line, words in self.text.lines("STATUS") if words[-1][:1] in "0123456789."}
        for section, write in (("PIPES", self.pipe), ("VALVES", self.valve), ("PUMPS", self.pump)):
            for line, (name, *_) in self.text.lines(section):
                link, own = links[name], fitted.loc[name]
                filed = laws.law(link, network.formula) | devices.of_link(link, elevations)
                write(line, link, own, pd.Series(filed))
                if name in statuses and section == "VALVES":
                    statuses[name].set(1, line.words[5])

    def pipe(self, line: Line, link: Link, fitted: pd.Series, filed: pd.Series) -> None:
        factor = fitted.conductance / filed.conductance
        if self.network.formula != "D-W":
            line.set(5, link.roughness * (factor if self.network.formula == "H-W" else 1 / factor))
            return
        reynolds = max(4 * fitted.flux / (np.pi * link.diameter * _VISCOSITY), _LEAST_REYNOLDS)
        wanted = laws.friction(link.roughness / link.diameter) / factor**2
        least, most = (laws.friction(end, reynolds) for end in _ROUGHNESS_RANGE)
        within = np.clip(wanted, least, most)
        relative = brentq(lambda each: laws.friction(each, reynolds) - within, *_ROUGHNESS_RANGE)
        line.set(5, relative * link.diameter / (1e-3 * self.length))
        if wanted > most:
            self.set_minor_loss(line, link.minor_loss + (wanted - most) * link.length / link.diameter)
        elif wanted < least * (1 - _NOTABLE) and reynolds > _LEAST_REYNOLDS:
            self.lose("pipes that lose less than a smooth one, and are written as smooth", link.name)

    def valve(self, line: Line, link: Link, fitted: pd.Series, filed: pd.Series) -> None:
        if link.form == "GPV":
            factor = fitted.conductance / filed.conductance
            if np.isfinite(factor):
                line.set(5, self.curve([(flow * factor, loss) for flow, loss in link.curve]))
            return
        factor, coefficient = fitted.conductance / filed.conductance, _loss_coefficient(link, fitted.conductance)
        if link.form == "PCV" and link.status == "active" and link.minor_loss:
            self.set_minor_loss(line, link.minor_loss / factor**2)
        elif link.form != "TCV" or link.status != "active":
            self.set_minor_loss(line, coefficient)
        line.set(5, self.setting(link, fitted, filed))
        if link.name in self.network.controlled and link.status == "active":
            self.lose("valves whose controls may set them back, since those are kept", link.name)

    def setting(self, link: Link, fitted: pd.Series, filed: pd.Series) -> float:
        """A valve's, as the file has it."""
        if link.form == "TCV" and link.status == "active":
            return _loss_coefficient(link, fitted.conductance)
        moved = np.nan_to_num(fitted.setting - filed.get("setting", np.nan))
        return (link.setting + moved) / valve_setting_size(link.form, self.pressure, self.flow)

    def pump(self, line: Line, link: Link, fitted: pd.Series, filed: pd.Series) -> None:
        place = parameter_place(line.words, link.form)
        assert place is not None
        if link.form == "POWER":
            line.set(place, float(line.words[place]) * fitted.setting / filed.setting)
        elif fitted.lift > 0 and np.isfinite(filed.conductance):
            # The file's own points move as the fitted power law has, so a curve that is no power keeps its shape.
            stretch = fitted.conductance / filed.conductance
            line.set(
                place, self.curve([(flow * stretch, head + fitted.lift - filed.lift) for flow, head in _points(link)])
            )
        else:
            self.lose("pumps whose fitted law is no curve, and which keep their own", link.name)

    def demands(self, factors: pd.Series, added: pd.Series) -> None:
        text, listed = self.text, set()
        for line, words in text.lines("DEMANDS"):
            if words[0] in factors.index:
                line.set(1, float(words[1]) * factors[words[0]])
                listed.add(words[0])
        multipliers = [
            float(words[-1]) for _, words in text.lines("OPTIONS") if " ".join(words).upper().startswith("DEMAND MU")
        ]
        unit, steady_pattern = self.flow * [1.0, *multipliers][-1], text.unused_name("steady")
        if added.any():
            text.add("PATTERNS", steady_pattern, 1.0)
        for line, (name, _, *demand) in text.lines("JUNCTIONS"):
            if name not in listed and demand and float(demand[0]):
                line.set(2, float(demand[0]) * factors[name])
                if added[name]:  # a junction's first line under [DEMANDS] replaces this one
                    text.add("DEMANDS", name, *line.words[2:4])
            if added[name]:
                text.add("DEMANDS", name, -added[name] / unit, steady_pattern, comment="fitted outflow")

    def set_minor_loss(self, line: Line, coefficient: float) -> None:
        if len(words := line.words) == 7 and words[6].isalpha():  # a status without a minor loss before it
            line.set(7, words[6])
        line.set(6, coefficient)

    def curve(self, points: list[tuple[float, float]]) -> str:
        name = self.text.unused_name("fitted")
        for flow, head in points:
            self.text.add("CURVES", name, flow / self.flow, head / self.length)
        return name

    def lose(self, what: str, name: str) -> None:
        self.lost.setdefault(what, []).append(name)


def _loss_coefficient(valve: Link, conductance: float) -> float:
    return conductance**-2 / laws.velocity_head(valve.diameter)


def _points(pump: Link) -> list[tuple[float, float]]:
    """Three in place of one, since EPANET ties a single point's shut-off head to its design head."""
    (flow, head), *others = pump.curve
    return (
        pump.curve
        if others
        else [(0.0, 1.33334 * head), (flow, head), (1.5 * flow, 1.33334 * head - 0.33334 * head * 1.5**2)]
    )
