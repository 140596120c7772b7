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
    """Any sites in the predicted rows."""

    def __init__(self, inference: Inference, rows: Rows):
        self._inference = inference
        self._rows = rows

    @cached_property
    def gauges(self) -> list[pd.DataFrame]:
        """What the fitted ones will show, and its standard deviation."""
        problem = self._inference.problem
        inner = set(problem.graph.inner)
        return self.at([site for site in problem.sensors if site[0] == "potential" and site[1] in inner], read=True)

    @torch.no_grad()
    def at(self, sites: list[Site], read: bool = False) -> list[pd.DataFrame]:
        """Their means and standard deviations, with a column for each name."""
        columns = name_index(name for _, name in sites)
        problem = self._inference.problem
        if not sites:
            return [pd.DataFrame(index=self._rows.labels, columns=columns, dtype=float)] * 2
        with devices.default(self._rows.X.device):
            posterior = self._inference.posterior()
            places = torch.tensor(problem.sites.locate(sites, "The site"))
            mean, variance = posterior.at_sites(self._rows, places, read)
            if read:
                noise = posterior.best.reading_noise(places, mean[:, :1] + torch.nan)
                variance = variance + noise * posterior.data.units.of(problem.network, places).square()
        return [pd.DataFrame(x.numpy(force=True).T, self._rows.labels, columns) for x in (mean, variance.sqrt())]
