"""What a prediction works out only when it is asked."""

from functools import cached_property

import pandas as pd
import torch

from gpgraph.data.rows import Rows
from gpgraph.data.sites import Site
from gpgraph.data.tables import name_index
from gpgraph.inference.base import Inference
from gpgraph.utils import devices


class DeferredSites:
    """Predicts further sites, such as gauges and differences of potentials, in the rows of a prediction."""

    def __init__(self, inference: Inference, rows: Rows):
        self._inference = inference
        self._rows = rows

    @cached_property
    def gauges(self) -> list[pd.DataFrame]:
        """Two tables: what the fitted gauges at inner vertices will read, and its standard deviation."""
        problem = self._inference.problem
        inner = set(problem.graph.inner)
        gauges = [(kind, name) for kind, name in problem.sensors if kind == "potential" and name in inner]
        return self.at(gauges, read=True)

    @torch.no_grad()
    def at(self, sites: list[Site], read: bool = False) -> list[pd.DataFrame]:
        """Two tables with a column for each site's name: the means and the standard deviations.

        With ``read`` they describe the sites' readings, which include the gauges' datums and the noise.
        """
        labels = self._rows.labels
        columns = name_index(name for _, name in sites)
        if not sites:
            empty = pd.DataFrame(index=labels, columns=columns, dtype=float)
            return [empty, empty]

        problem = self._inference.problem
        with devices.default(self._rows.X.device):
            posterior = self._inference.posterior()
            places = torch.tensor(problem.sites.locate(sites, "The site"))
            mean, variance = posterior.at_sites(self._rows, places, read)
            if read:
                unstated = torch.full_like(mean[:, :1], torch.nan)
                noise = posterior.best.reading_noise(places, unstated)
                unit = posterior.data.units.of(problem.network, places)
                variance = variance + noise * unit.square()
            if self._rows.cut_off is not None:
                is_void = problem.network.at_either_end(self._rows.cut_off.mT, places)
                mean, variance = (values.masked_fill(is_void, torch.nan) for values in (mean, variance))
        return [pd.DataFrame(values.numpy(force=True).T, labels, columns) for values in (mean, variance.sqrt())]
