"""The errors that a fit has learned, with 95% intervals, in the user's units."""

import pandas as pd
import torch
from torch import Tensor

from gpgraph.data.tables import name_index
from gpgraph.inference.member import Evidence, Member, interval
from gpgraph.inference.problem import Problem
from gpgraph.utils.metrics import Z95


def condition_errors(member: Member) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of the sources' systematic corrections, as means over the training rows, and of the gauges' datums."""
    network = member.data.network
    data = member.data
    names = name_index(member.problem.graph.vertices)
    shifts, variances = member.systematic_errors()

    def table(name: str, vertices: Tensor, first: int, unit: float) -> pd.DataFrame:
        value = shifts[first + vertices] * unit
        half = Z95 * variances[first + vertices].sqrt() * unit
        return as_frame({name: value, "low": value - half, "high": value + half}, names[vertices.numpy(force=True)])

    given = member.trained_on.sources
    vertices = network.inner if given.any() else network.inner[:0]
    sources = table("correction", vertices, 0, data.units.flux)
    sources.insert(0, "given", (given[vertices].mean(-1) * data.units.flux).numpy(force=True))
    gauges = data.sensors[torch.isin(data.sensors, network.inner)].unique()
    return sources, table("offset", gauges, network.vertex_count, data.units.potential)


def sensor_noise(problem: Problem, evidence: Evidence) -> pd.DataFrame:
    """Each sensor's noise. The interval comes from the Fisher information of the level that its kind shares."""
    data = problem.data
    std = evidence.noise.mean(-1).sqrt()
    is_learned = data.known_variance.isnan().any(-1)
    log_std = torch.zeros_like(std)
    is_potential = data.sensors < problem.network.vertex_count
    for kind in (is_potential & is_learned, ~is_potential & is_learned):
        log_std[kind] = (evidence.factor.noise_information(kind[data.sensor]) + 1 / 9).rsqrt()
    values = interval("noise", std * data.units.of(problem.network, data.sensors)[:, 0], log_std)
    return pd.DataFrame(problem.sensors, columns=["kind", "name"]).join(as_frame(values, pd.RangeIndex(len(std))))


def as_frame(columns: dict[str, Tensor], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()}, index)
