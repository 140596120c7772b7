"""Putting learned laws and demands into an EPANET file's own terms."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data import curves
from gpgraph.data.units import valve_setting_size
from gpgraph.io.epanet import devices, laws
from gpgraph.io.epanet.parts import Link, WaterNetwork
from gpgraph.io.epanet.roughness import LEAST_LOSS, LearnedLaws, fitted_pipes, pipe_loss
from gpgraph.io.epanet.text import InputText, Line, parameter_place

NOTABLE = 0.05  # a relative misfit or change


class Rewriter:
    """Takes values in m and m^3/s.

    Attributes:
        lost: Names, under what could not be done for them.
        strays: By link, the RMS head by which the written law misses the learned one, where that is notable.
    """

    def __init__(self, network: WaterNetwork):
        self.network = network
        self.text = InputText(network.text or "")
        self.length, self.flow, self.pressure = network.units
        self.lost: dict[str, list[str]] = {}
        self.strays: dict[str, float] = {}

    def links(self, learned: dict[str, LearnedLaws], shut: Collection[Hashable]) -> None:
        """A ``shut`` pipe is closed and keeps its roughness, unless it has a check valve or a control would open it."""
        links = {link.name: link for link in self.network.links}
        network = self.network
        elevations = {node.name: node.elevation for node in network.nodes}
        statuses = {words[0]: line for line, words in self.text.lines("STATUS") if words[-1][:1] in "0123456789."}
        plain = [name for name, link in links.items() if not link.form and name not in network.controlled]
        closed = [name for name in plain if name in shut]
        pipes = fitted_pipes(replace(network, links=[x for x in network.links if x.name not in closed]), learned)
        for line, (name, *_) in self.text.lines("PIPES"):
            if name in closed:
                self._close(line, name)
            else:
                self._pipe(line, links[name], pipes[name], learned[name])
        for section, write in (("VALVES", self._valve), ("PUMPS", self._pump)):
            for line, (name, *_) in self.text.lines(section):
                link = links[name]
                write(line, link, learned[name], laws.law(link, network) | devices.of_link(link, elevations))
                if name in statuses and section == "VALVES" and link.form != "GPV":
                    statuses[name].set(1, line.words[5])

    def demands(self, factors: pd.Series, added: pd.Series) -> None:
        text = self.text
        listed = set()
        for line, words in text.lines("DEMANDS"):
            if words[0] in factors.index:
                line.set(1, float(words[1]) * factors[words[0]])
                listed.add(words[0])
        multipliers = [
            float(words[-1]) for _, words in text.lines("OPTIONS") if " ".join(words).upper().startswith("DEMAND MU")
        ]
        unit = self.flow * [1.0, *multipliers][-1]
        steady_pattern = text.unused_name("steady")
        if added.any():
            text.add("PATTERNS", steady_pattern, 1.0)
        for line, (name, *values) in text.lines("JUNCTIONS"):
            if name not in listed and len(values) > 1 and float(values[1]):
                line.set(2, float(values[1]) * factors[name])
                if added[name]:  # a junction's first line under [DEMANDS] replaces this one
                    text.add("DEMANDS", name, *line.words[2:4])
            if added[name]:
                text.add("DEMANDS", name, -added[name] / unit, steady_pattern, comment="fitted outflow")

    def _pipe(self, line: Line, pipe: Link, new: Link, learned: LearnedLaws) -> None:
        written = pipe_loss(new, self.network, learned.flows)
        sizes = pipe.length / self.length, pipe.diameter / (1e-3 if self.length == 1 else self.length / 12)
        for place in range(len(line.words), 5):  # EPANET 2.3 has defaults
            line.set(place, sizes[place - 3])
        line.set(5, new.roughness / (1e-3 * self.length if self.network.formula == "D-W" else 1.0))
        if new.minor_loss != pipe.minor_loss:
            self._set_minor_loss(line, new.minor_loss)
        if self._misses(pipe, learned, written) and self.network.formula == "D-W":
            smooth = pipe_loss(replace(new, roughness=0.0), self.network, learned.flows)
            if learned.rms(smooth) > learned.rms(learned.losses):
                self._lose("pipes that lose less than a smooth one, and are written as smooth", pipe.name)

    def _close(self, line: Line, name: str) -> None:
        words = line.words
        statuses = [each for each, said in self.text.lines("STATUS") if said[0] == name]
        if len(words) < 6 and not statuses:  # the line has no room for it
            self.text.add("STATUS", name, "Closed")
        elif len(words) >= 6:
            line.set(len(words) - (len(words) > 6 and words[-1].isalpha()), "Closed")
        for each in statuses:
            each.set(1, "Closed")
        self._lose("pipes that seem shut, and are written as closed with their own roughness", name)

    def _valve(self, line: Line, valve: Link, learned: LearnedLaws, filed: dict[str, Any]) -> None:
        if valve.form == "GPV":
            if "loss_curve" in filed:
                stretch = self._stretch(valve, learned, filed)
                line.set(5, self._curve([(flow * stretch, loss) for flow, loss in valve.curve]))
            return
        factor = self._stretch(valve, learned, filed)
        coefficient = (filed["conductance"] * factor) ** -2 / laws.velocity_head(valve.diameter)
        is_throttling = valve.form in ("TCV", "PCV") and valve.status == "active"
        moved = np.nan_to_num(learned.setting - filed.get("setting", np.nan), posinf=0.0)
        setting = (valve.setting + moved) / valve_setting_size(valve.form, self.pressure, self.flow)
        line.set(5, coefficient if is_throttling and valve.form == "TCV" else setting)
        if is_throttling and valve.form == "PCV" and valve.minor_loss:
            self._set_minor_loss(line, valve.minor_loss / factor**2)
        elif not (is_throttling and valve.form == "TCV"):
            self._set_minor_loss(line, coefficient)
        if valve.name in self.network.controlled and valve.status == "active":
            self._lose("valves whose controls may set them back, since those are kept", valve.name)

    def _pump(self, line: Line, pump: Link, learned: LearnedLaws, filed: dict[str, Any]) -> None:
        place = parameter_place(line.words, pump.form)
        assert place is not None
        if pump.form == "POWER":
            line.set(place, float(line.words[place]) * learned.setting / filed["setting"])
        elif learned.lift > 0 and np.isfinite(filed["conductance"]):
            stretch = self._stretch(pump, learned, filed)
            raised = learned.lift - filed["lift"]
            line.set(place, self._curve([(flow * stretch, head + raised) for flow, head in laws.pump_points(pump)]))
        else:
            self._lose("pumps whose fitted law is no curve, and which keep their own", pump.name)

    def _stretch(self, link: Link, learned: LearnedLaws, filed: dict[str, Any]) -> float:
        """The factor on the flows of the link's filed law."""

        def loss(factor: Any) -> np.ndarray:
            if "loss_curve" in filed:
                return curves.loss_at(curves.rising(np.array(filed["loss_curve"])), learned.flows / factor)
            return (learned.flows / factor / filed["conductance"]) ** (1 / filed["exponent"])

        factor = learned.best_factor(loss)
        self._misses(link, learned, loss(factor))
        return factor

    def _misses(self, link: Link, learned: LearnedLaws, written: np.ndarray) -> bool:
        left = learned.rms(learned.losses - written)
        if left > max(NOTABLE * learned.rms(learned.losses), LEAST_LOSS):
            self.strays[link.name] = left
        return link.name in self.strays

    def _set_minor_loss(self, line: Line, coefficient: float) -> None:
        words = line.words
        if len(words) == 7 and words[6].isalpha():  # a status without a minor loss before it
            line.set(7, words[6])
        line.set(6, coefficient)

    def _curve(self, points: list[tuple[float, float]]) -> str:
        name = self.text.unused_name("fitted")
        for flow, head in points:
            self.text.add("CURVES", name, flow / self.flow, head / self.length)
        return name

    def _lose(self, what: str, name: str) -> None:
        self.lost.setdefault(what, []).append(name)
