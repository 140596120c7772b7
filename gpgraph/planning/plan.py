"""All that EPANET is to be given for each draw, as plain arrays that any process can take."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from gpgraph.analysis.diagnosis.departures import Departures, of_draws, of_mode
from gpgraph.analysis.diagnosis.shut import shut_by_explanation
from gpgraph.data.arguments import check_count
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import setting_sizes
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.ensemble import Ensemble
from gpgraph.io.epanet.controls import SHUT
from gpgraph.io.epanet.export import fitted_to_file
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice
from gpgraph.models import reopening
from gpgraph.models.base import posterior_of, required_sampler
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.prior_model import guesses_of
from gpgraph.models.transfer import conductance_prior
from gpgraph.planning.demands import HOUR, Demands, demands_of
from gpgraph.planning.scenario import Scenario, scenario_of
from gpgraph.planning.start import Start, start_of
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils.devices import on_model_device
from gpgraph.utils.memory import check_memory

_DEPARTURES: WeakKeyDictionary[Ensemble, Departures] = WeakKeyDictionary()


class Request(NamedTuple):
    """The arguments of :func:`gpgraph.simulate` that say what is run."""

    network: str | PathLike | Any | None
    hours: int
    draws: int
    start: Snapshots | None
    errors: bool
    seed: int | None


@dataclass(frozen=True)
class Plan:
    """``D`` networks of a scenario.

    Attributes:
        departures: For the scenario's links and junctions, in m and m^3/s. A power's change is relative.
        sizes: Those of the model's units of head and flow.
        notes: Sentences on how the scenario was taken.
    """

    scenario: Scenario
    departures: Departures
    demands: Demands
    start: Start
    hours: int
    seed: int
    sizes: tuple[float, float]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.departures.own_std)

    def drawn_demands(self, draw: int, attempt: int) -> np.ndarray:
        """``J x P``, with errors that are new in each hour. A junction's are the same in every scenario."""
        found = self.departures
        usual, given, _, _, hours = self.demands
        rng = np.random.default_rng([self.seed, 2, draw, attempt])
        normal = rng.standard_normal((self.hours + 1, len(self._known_junctions) + 1)).T
        own = normal[self._places]
        stated = found.stated_std[draw, :, None]
        common = (1 + found.common_std[draw] * normal[-1]).clip(0)
        factors = np.where(np.isnan(stated), (1 + found.own_std[draw] * own).clip(0) * common, 1.0)
        factors *= found.source_factors[draw, :, None]
        added = np.nan_to_num(stated) * own - found.added_sources[draw, :, None]
        return usual * factors[:, hours] + added[:, hours] + given

    @cached_property
    def _known_junctions(self) -> pd.Index:
        return pd.Index([node.name for node in self.scenario.original.nodes if node.kind == "junction"])

    @cached_property
    def _places(self) -> np.ndarray:
        return self._known_junctions.get_indexer(self.scenario.graph.inner)


@on_model_device
def plan_of(model: ConservedGraphGP, taker: str, request: Request) -> Plan:
    check_count(request.hours, "hours", least=0)
    check_count(request.draws, "count")
    member, sizes = fitted_to_file(model, taker)
    scenario = one_at_a_time(scenario_of)(member, sizes, request.network)
    start = start_of(request.start, scenario, model.graph)
    _check_memory(scenario, request)
    model, start, notes = _with_shut_pipes(model, scenario, start, request)

    seed = int(torch.randint(2**62, (), device="cpu")) if request.seed is None else request.seed
    departures = _departures(model, taker, request.draws, seed) if request.errors else _of_mode(model)
    departures = _for_scenario(model, _in_metres(departures, model.graph, *sizes), scenario, request.errors, seed)
    demands = demands_of(scenario, start.seconds, start.seconds + HOUR * request.hours)

    if scenario.new:
        notes.append(f"The links {listing(scenario.new)} are new or replaced, and take the laws of their like.")
    if demands.given.any():
        added = np.array(scenario.graph.inner, dtype=object)[demands.given.any(1)]
        notes.append(f"The demands that the scenario adds at {listing(added)} are taken as given.")
    if model.snapshots and model.snapshots.covariates:
        notes.append(f"The covariates {listing(model.snapshots.covariates)} are at their means.")
    return Plan(scenario, departures, demands, start, request.hours, seed, sizes, notes)


def _check_memory(scenario: Scenario, request: Request) -> None:
    network = scenario.network
    sites = 2 * len(network.nodes) + len(network.links)
    periods = int((request.hours + 1) * max(1, HOUR / network.step))
    floats = {"draws or hours": 3 * request.draws * (request.hours + 1) * sites, "hours": 5 * periods * sites}
    check_memory(f"Simulating {request.hours} hours {request.draws} times", floats, torch.device("cpu"))


def _with_shut_pipes(
    model: ConservedGraphGP, scenario: Scenario, start: Start, request: Request
) -> tuple[ConservedGraphGP, Start, list[str]]:
    """The model for a run that may open what the fit found shut; the start; and a note on what stays shut."""
    if not shut_by_explanation(posterior_of(model)):
        return model, start, []
    opened, controlled = scenario.opens()
    if request.start is not None and model.snapshots is not None:
        running = {name for name, command in start.commands.items() if command != SHUT}
        opened |= running - set(model.snapshots.closed.columns)
    reopened = reopening.with_opened(model, opened | controlled)
    if reopened is not model and reopened.snapshots is not None:  # one that a control opens is shut until then
        waiting = (controlled - opened).intersection(reopened.snapshots.closed.columns)
        start = start._replace(commands=dict.fromkeys(waiting, SHUT) | start.commands)

    is_open = {link.name: link.status != "closed" and link.name in scenario.kept for link in scenario.network.links}
    likeliest = next(filter(None, shut_by_explanation(posterior_of(reopened))), [])
    shut = [name for name in likeliest if is_open.get(str(name))]
    if not shut:
        return reopened, start, []
    note = (
        f"The fit found {listing(shut)} shut, and so it stays. To open it, add the line '{shut[0]} Open' under "
        "[STATUS], or open it in a copy of the export."
    )
    if request.network is not None:
        notice(note)
    return reopened, start, [note]


def _departures(model: ConservedGraphGP, taker: str, count: int, seed: int) -> Departures:
    ensemble = required_sampler(model, taker).ensemble(count, seed)
    if ensemble not in _DEPARTURES:
        _DEPARTURES[ensemble] = of_draws(ensemble, _guesses(model))
    return _DEPARTURES[ensemble]


def _of_mode(model: ConservedGraphGP) -> Departures:
    member = posterior_of(model).best
    assert isinstance(member, SteadyMember)
    return of_mode(member, _guesses(model))


def _guesses(model: ConservedGraphGP) -> SteadyMember:
    guesses = guesses_of(model)
    if not isinstance(guesses, SteadyMember):
        raise InputError("The model was not fitted to the laws of an EPANET file, in their units. Fit its .inp file.")
    return guesses


def _in_metres(found: Departures, graph: FlowGraph, length: float, flow: float) -> Departures:
    edges = layout_of(graph).edge_table.reindex(columns=["regulates", "setting"])
    sizes = setting_sizes(edges.regulates, length, flow).mask(edges.regulates == "power", 1 / edges.setting)
    return found._replace(
        misses=found.misses * length,
        lift_changes=found.lift_changes * length,
        setting_changes=found.setting_changes * sizes.to_numpy(),
        added_sources=found.added_sources * flow,
        stated_std=found.stated_std * flow,
    )


def _for_scenario(
    model: ConservedGraphGP, found: Departures, scenario: Scenario, errors: bool, seed: int
) -> Departures:
    """With the scenario's links and junctions, and with the nugget held as one more error of each law."""
    graph = scenario.graph
    exponents = np.nan_to_num(layout_of(model.graph).laws.exponent, nan=1.0)
    strays = found.strays * np.random.default_rng([seed, 3]).standard_normal(found.strays.shape)
    found = found._replace(
        flux_factors=found.flux_factors * np.exp(strays), loss_factors=found.loss_factors * np.exp(-strays / exponents)
    )

    is_new = ~np.isin(graph.edges, list(scenario.kept))
    links = np.where(is_new, -1, pd.Index(model.graph.edges).get_indexer(graph.edges))
    junctions = pd.Index(model.graph.inner).get_indexer(graph.inner)
    of_links = [np.where(is_new, 0.0, table[:, links]) for table in found[:6]]
    usual = zip(found[6:9], (1.0, 0.0, np.nan), strict=True)
    of_junctions = [np.where(junctions < 0, value, table[:, junctions]) for table, value in usual]
    found = Departures._make([*of_links, *of_junctions, found.own_std, found.common_std])
    if is_new.any():
        mean, root, std = (part[is_new] for part in conductance_prior(model, _with_new_names(graph, is_new)))
        rng = np.random.default_rng([seed, 4])
        count = len(found.own_std)
        scatter = rng.standard_normal((count, root.shape[1])) @ root.T + std * rng.standard_normal((count, len(std)))
        logs = mean + scatter * errors
        found.flux_factors[:, is_new] = np.exp(logs)
        found.loss_factors[:, is_new] = np.exp(-logs / np.nan_to_num(layout_of(graph).laws.exponent[is_new], nan=1.0))
    return found


def _with_new_names(graph: FlowGraph, is_new: np.ndarray) -> FlowGraph:
    """So that a replaced link does not pass for the one that it replaces. No EPANET name has a semicolon."""
    edges, vertices = graph.to_tables()
    edges["edge"] = edges.edge.mask(is_new, edges.edge + ";")
    renamed = FlowGraph(edges, vertices, graph.boundary)
    layout_of(renamed).epanet = layout_of(graph).epanet
    return renamed
