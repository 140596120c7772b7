"""What a fit has changed of a network's guesses, as plain numbers that another program's formulas can take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from gpgraph.diagnosis.estimates import as_frame
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inference.steady.scene import Scene
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.regulating import setting_units
from gpgraph.inputs.tables import name_index
from gpgraph.solvers.regulation import DROP


@dataclass(frozen=True)
class Calibration:
    """In the user's units.

    Attributes:
        edges: The ``conductance`` that, with the ``lift`` and the given exponent and minor loss, fits each learned law
            best at the training flows; their RMS ``flux``; the ``misfit`` of that power law, relative to the flux; and
            any regulator's ``setting``.
        sources: The ``factor`` on each inner vertex's source, and what is ``added`` to it.
    """

    edges: pd.DataFrame
    sources: pd.DataFrame


@torch.no_grad()
def calibration(posterior: SteadyPosterior) -> Calibration:
    graph, data, errors = posterior.problem.graph, posterior.data, posterior.errors
    network, units, mean = data.network, data.units, power_law_of(posterior.edges.mean_module)
    scene = Scene(posterior, data.conditions)
    inputs = scene.conditions.edge_inputs(scene.flow.potentials, scene.flow.modes)
    power, whole = mean(inputs), posterior.laws(inputs).fluxes
    size = power.square().sum(-1)
    factor = ((power * whole).sum(-1) / size).where(size > 1e-12, 1.0).clamp(0.5, 2)
    misfit = ((whole - factor.unsqueeze(-1) * power).square().sum(-1) / size.clamp_min(1e-6)).sqrt()
    conductance = mean.log_conductance.exp() * factor * units.flux / units.potential**mean.edge_exponent
    flux = scene.flow.fluxes.square().mean(-1).sqrt() * units.flux
    columns = {"conductance": conductance, "lift": mean.offset * units.potential, "flux": flux, "misfit": misfit}
    edges = as_frame(columns, name_index(graph.edges)).assign(setting=np.nan)
    if network.devices and len(network.setting_edges):
        held, usual, stated = network.devices.held, network.devices.setting, network.devices.setting_std
        unit = setting_units(held, units.potential, units.flux)[:, 0]
        learned = errors.get_buffer("settings")[:, 0] * usual.where(held > DROP, unit)
        moved = learned.where(stated.isnan(), errors.get_buffer("stated_settings")[:, 0] * stated)
        edges.iloc[layout_of(graph).setting_edges, -1] = (usual + moved).numpy(force=True)
    factors, added = (errors.total_factor + errors.factors).exp(), errors.outflows * errors.outflow_units * units.flux
    sources = as_frame({"factor": factors[network.inner, 0], "added": added[network.inner, 0]}, name_index(graph.inner))
    return Calibration(edges, sources)
