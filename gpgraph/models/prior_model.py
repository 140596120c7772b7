"""A model before any reading."""

from dataclasses import replace

import numpy as np
import torch
from gpytorch.models import GP

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.records import NO_INFORMATION
from gpgraph.data.sites import Site
from gpgraph.dynamics import terms as in_time
from gpgraph.inference.base import install
from gpgraph.inference.member import Member
from gpgraph.laws.choices import Choices
from gpgraph.methods import build
from gpgraph.steady.posterior.member import SteadyMember

_TEMPERING = 1e-5


def has_absolute_guesses(graph: FlowGraph) -> bool:
    return bool(np.isfinite(layout_of(graph).laws.conductance_std).any())


def mute_readings(graph: FlowGraph, count: int) -> tuple[list[Site], np.ndarray, np.ndarray]:
    """A sensor, its readings and their errors. They say nothing, and keep the rows as snapshots that set the scales."""
    return [("potential", graph.boundary[0])], np.zeros((count, 1)), np.full((count, 1), NO_INFORMATION**0.5)


@torch.no_grad()
def settle(model: GP) -> None:
    """Make a model of mute readings the prior: a time series if it has times and guesses of what acts in time."""
    problem = model.inference.problem
    stores = known_stores(layout_of(problem.graph))
    terms = ["inertia"] * stores.has_inertia + ["storage"] * stores.expects_storage
    if terms and has_absolute_guesses(problem.graph) and not in_time.obstacle(problem, terms):
        records = problem.records.with_representatives(None).with_terms(terms)
        inference = build(replace(problem, records=records), model.method)
        install(model, inference)
        inference.rescale(inference.run(inference.values))
        inference.tempering.fill_(_TEMPERING)
    else:
        settle_steady(model)


def settle_steady(model: GP) -> None:
    model.inference.errors.drop(["boundary"])  # it is what the user asks for; sources are as rough as in the field
    model.inference.tempering.fill_(_TEMPERING)


def guesses_of(model: GP) -> Member | None:
    """The steady network as its absolute guesses have it, under the same scales as the model."""
    fitted = model.inference.member()
    problem = model.inference.problem
    if not (isinstance(fitted, SteadyMember) and fitted.uses_absolute_guesses):
        return None
    choices = Choices(None, None, None, False, laws=problem.choices.laws)
    unread = replace(problem, records=problem.records.unread(problem.network), choices=choices)
    prior = build(unread, model.method).member()
    return prior if prior.uses_absolute_guesses else None
