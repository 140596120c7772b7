"""The basis of sensors' errors that persist from row to row, as those of a fouling or warming instrument do.

Each sensor's is a first-order autoregression over the rows in their order. The slow cosines are all but its
eigenvectors, so it is a sum of them with normal weights. The quick ones are left to the white noise.
"""

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData

KINDS = ("persistent_meters", "persistent_gauges")  # the names of their prior scales, weights and groups
_MOST_WEIGHTS = 1200  # of all sensors together


def cosine_count(data: TrainingData) -> int:
    sensors, snapshots = data.seen.shape
    return max(1, min(snapshots // 2, _MOST_WEIGHTS // sensors))


def sensors_of(kind: str, data: TrainingData) -> Tensor:
    """The places of that kind's sensors among all."""
    is_gauge = data.sensors < data.network.vertex_count
    return (is_gauge == bool(KINDS.index(kind))).nonzero()[:, 0]


def influences(kind: str, data: TrainingData, correlation: Tensor) -> Tensor:
    """The readings' ``k x n x m`` derivatives in that kind's weights, whose scale is relative to the RMS reading.

    ``correlation`` is that of successive rows.
    """
    count = data.seen.shape[1]
    frequencies = torch.arange(cosine_count(data)).to(correlation) * torch.pi / count
    spectrum = (1 - correlation**2) / (1 - 2 * correlation * frequencies.cos() + correlation**2)
    variances = (2 - (frequencies == 0).to(spectrum)) * spectrum.clamp_max(count) / count
    cosines = variances.sqrt().unsqueeze(-1) * (frequencies.unsqueeze(-1) * (data.order + 0.5)).cos()

    of_sensors = torch.eye(len(data.sensors)).to(cosines)[sensors_of(kind, data)] * data.sensor_scale.mT
    return (of_sensors[:, None, None, :] * cosines[..., None]).flatten(0, 1)
