"""An edited copy of a model's EPANET file, and what of it the model knows."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import converted
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet import wntr_model
from gpgraph.io.epanet.engine import library
from gpgraph.io.epanet.export import original_file, rewritten
from gpgraph.io.epanet.file import read_file, read_network
from gpgraph.io.epanet.graph import graph_of_network, link_tags
from gpgraph.io.epanet.parts import CALIBRATED, Link, WaterNetwork
from gpgraph.io.epanet.schedule import with_facts
from gpgraph.io.epanet.text import InputText
from gpgraph.io.text.notices import quietly
from gpgraph.steady.posterior.member import SteadyMember

SAME = 1e-3  # a relative difference; editors round what they save
_MOST_REPLACED = 10  # links; with more, and most of all, the file is no copy of the model's

_ORIGINALS: WeakKeyDictionary[FlowGraph, WaterNetwork] = WeakKeyDictionary()


@dataclass(frozen=True)
class Scenario:
    """A network to run.

    Attributes:
        network: The file.
        original: The one that the model was fitted on.
        baseline: The one that it is a copy of: the original, or the model's export.
        graph: Of the file, in the model's units.
        kept: The names of the links whose laws the model has learned.
    """

    network: WaterNetwork
    original: WaterNetwork
    baseline: WaterNetwork
    graph: FlowGraph
    kept: frozenset[str]

    @cached_property
    def links(self) -> list[Link]:
        """The file's, in the graph's order. A kept one has the original's law, in place of an export's."""
        original, baseline = ({link.name: link for link in each.links} for each in (self.original, self.baseline))
        return [
            _as_fitted(link, original[link.name], baseline[link.name]) if link.name in self.kept else link
            for link in self.network.links
        ]

    @property
    def new(self) -> list[str]:
        """The links that are added or replaced."""
        return [link.name for link in self.network.links if link.name not in self.kept]

    def opens(self) -> tuple[set[str], set[str]]:
        """The kept links that it opens at the start where the baseline does not, and those that it newly controls."""
        if self.network is self.baseline:
            return set(), set()
        was_closed = {link.name for link in self.baseline.links if link.status == "closed"}
        said = was_closed | (_in_statuses(self.network) - _in_statuses(self.baseline))
        opened = {link.name for link in self.network.links if link.name in said and link.status != "closed"}
        return opened & self.kept, set(self.kept.intersection(self.network.controlled) - set(self.baseline.controlled))


def scenario_of(member: SteadyMember, sizes: tuple[float, float], given: str | PathLike | Any | None) -> Scenario:
    """Of a file or a WNTR model; by default, of the model's own. ``sizes`` are those of the model's units."""
    if library() is None:
        raise InputError("Simulating needs EPANET 2.3, which comes with the extra 'epanet'.")
    graph = member.problem.graph
    original = _original(graph, is_run=given is None)
    if given is None:
        return Scenario(original, original, original, graph, frozenset(map(str, graph.edges)))

    name = given if isinstance(given, str | PathLike) else "The WNTR model"
    network = _read(given)
    baseline = original
    kept = _kept(network, original)
    common = {link.name for link in network.links}.intersection(graph.edges)
    may_be_export = len(common - kept) > min(_MOST_REPLACED, len(common) / 4) or CALIBRATED in (network.text or "")
    if may_be_export:
        with quietly():
            text = str(rewritten(member, original, sizes).text)
            exported = read_network(text, original.encoding, Path("The export"))
        if len(_kept(network, exported)) > len(kept):
            baseline = exported
            kept = _kept(network, exported)
    if not kept or len(common - kept) > max(_MOST_REPLACED, len(common) / 2):
        raise InputError(
            f"{name} has only {len(kept)} of the model's {len(graph.edges)} links unchanged. A scenario must be an "
            "edited copy of the file that this model was fitted on, or of this model's export."
        )

    known = layout_of(graph).epanet
    facts = {key: known.get(key) for key in ("units", "origin", "timezone")}
    edited = with_facts(graph_of_network(network, link_tags(network), name), **facts)
    edited = converted(edited, "si" if tuple(sizes) == (1.0, 1.0) else "file")
    return Scenario(network, original, baseline, edited, kept)


def _original(graph: FlowGraph, is_run: bool) -> WaterNetwork:
    known = layout_of(graph).epanet
    if not (known.get("text") or known.get("written")):
        raise InputError("The model does not hold its EPANET file. Fit its .inp file again.")
    with quietly():  # it has given its notices
        if not known.get("text"):
            return _of_wntr(known, "The model's WNTR network", is_run)
        if graph not in _ORIGINALS:
            _ORIGINALS[graph] = original_file(graph)
    return _ORIGINALS[graph]


def _read(given: Any) -> WaterNetwork:
    if isinstance(given, str | PathLike):
        return read_file(Path(given))
    if not hasattr(given, "junction_name_list"):
        raise InputError(f"network must name an EPANET file or be a WNTR model, not {type(given).__name__}.")
    described = wntr_model.described(given)
    network = _of_wntr(described.of_wntr, "The WNTR model", is_run=True)
    own = {node.name: node for node in described.nodes}
    lost = [node.name for node in network.nodes if not _are_close(_outlet(node), _outlet(own[node.name]))]
    if lost:
        raise InputError(f"The WNTR model has leaks or pressure ranges at {listing(lost)}, which EPANET cannot run.")
    return network


def _outlet(node: Any) -> list[float]:
    return [*node.leak, *(node.pressure_range or (0.0, 0.0, 0.0))]


def _of_wntr(facts: dict[str, Any], name: str, is_run: bool) -> WaterNetwork:
    """As EPANET reads the model's text, with the patterns as WNTR has them."""
    lost = [*facts.get("unwritten", ()), *facts.get("leaks", ())]
    if not facts.get("written") or (lost and is_run):
        raise InputError(f"{name} has controls or leaks at {listing(lost)} that no EPANET file can state.")
    network = read_network(facts["written"], "utf-8", Path(name))
    return replace(network, of_wntr={key: facts.get(key, ()) for key in ("unwrapped", "interpolates")})


def _kept(network: WaterNetwork, baseline: WaterNetwork) -> frozenset[str]:
    """A link's status and setting may change, and it is still the same."""
    before = {link.name: link for link in baseline.links}
    tags, old_tags = link_tags(network), link_tags(baseline)
    return frozenset(
        link.name
        for link in network.links
        if link.name in before
        and _is_same(link, before[link.name])
        and tags.get(link.name, old_tags.get(link.name)) == old_tags.get(link.name, tags.get(link.name))
    )


def _is_same(link: Link, other: Link) -> bool:
    def numbers(each: Link) -> list[float]:
        return [each.length, each.diameter, each.roughness, each.minor_loss, each.power, *np.ravel(each.curve)]

    forms = {link.form, other.form}
    has_same_ends = (link.source, link.target) == (other.source, other.target)
    has_same_ends |= link.kind == "pipe" and (link.source, link.target) == (other.target, other.source)
    return has_same_ends and (len(forms) == 1 or forms == {"", "CV"}) and _are_close(numbers(link), numbers(other))


def _are_close(first: list[float], second: list[float]) -> bool:
    """NaN is close to NaN."""
    if len(first) != len(second):
        return False
    return not any(abs(one - other) > SAME * abs(other) + 1e-9 for one, other in zip(first, second, strict=True))


def _as_fitted(link: Link, original: Link, baseline: Link) -> Link:
    setting = link.setting + original.setting - baseline.setting
    return replace(
        original, source=link.source, target=link.target, form=link.form, status=link.status, setting=setting
    )


def _in_statuses(network: WaterNetwork) -> set[str]:
    return {words[0] for _, words in InputText(network.text or "").lines("STATUS")}
