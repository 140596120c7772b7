"""The errors that a fit has learned, with 95% intervals, in the user's units."""

import pandas as pd
import torch
from torch import Tensor

from gpgraph.data.tables import name_index
from gpgraph.inference.member import Evidence, interval
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.utils.metrics import Z95

_PRIOR_INFORMATION = 1 / 9  # about a log noise level, so that it has a standard deviation of at most 3


def condition_errors(posterior: Posterior) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of the sources' systematic corrections, as means over the training rows, and of the gauges' datums."""
    member = posterior.best
    data = member.data
    network = data.network
    names = name_index(member.problem.graph.vertices)
    means, variances = posterior.systematic_errors()

    def table(column: str, vertices: Tensor, first_load: int, unit: float) -> pd.DataFrame:
        value = means[first_load + vertices] * unit
        half_width = Z95 * variances[first_load + vertices].sqrt() * unit
        columns = {column: value, "low": value - half_width, "high": value + half_width}
        return as_frame(columns, names[vertices.numpy(force=True)])

    given = member.trained_on.sources
    vertices = network.inner if given.any() else network.inner[:0]
    sources = table("correction", vertices, 0, data.units.flux)
    mean_given = given[vertices].mean(-1) * data.units.flux
    sources.insert(0, "given", mean_given.numpy(force=True))

    gauges = data.sensors[torch.isin(data.sensors, network.inner)].unique()
    datums = table("offset", gauges, network.vertex_count, data.units.potential)
    return sources, datums


def sensor_noise(problem: Problem, evidence: Evidence) -> pd.DataFrame:
    """Each sensor's noise. The interval comes from the Fisher information of the level that its kind shares."""
    data = problem.data
    std = evidence.noise.mean(-1).sqrt()
    is_learned = data.known_variance.isnan().any(-1)
    is_gauge = data.sensors < problem.network.vertex_count
    log_std = torch.zeros_like(std)
    for is_of_kind in (is_gauge & is_learned, ~is_gauge & is_learned):
        information = evidence.factor.noise_information(is_of_kind[data.sensor])
        log_std[is_of_kind] = (information + _PRIOR_INFORMATION).rsqrt()

    unit = data.units.of(problem.network, data.sensors)[:, 0]
    sensors = pd.DataFrame(problem.sensors, columns=["kind", "name"])
    return sensors.join(as_frame(interval("noise", std * unit, log_std), pd.RangeIndex(len(std))))


def as_frame(columns: dict[str, Tensor], index: pd.Index) -> pd.DataFrame:
    """A table with the tensors as its columns."""
    return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()}, index)
