"""From a link's commands, with pressures in m of head and flows in m^3/s, to what :class:`Snapshots` takes.

``sizes`` are those of the units of head, flow and pressure.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.layout import Layout
from gpgraph.exceptions import InputError
from gpgraph.io.epanet.controls import FULLY_OPEN
from gpgraph.io.epanet.laws import THROTTLES, loss_coefficient


class LinkFacts:
    """What a graph knows of one link.

    Attributes:
        edge: Its row of the edge table.
        form: A valve's type, or nothing.
    """

    def __init__(self, layout: Layout, name: Hashable):
        self._layout = layout
        self.name = name
        self.edge = layout.edge_table.iloc[layout.edge_position(name)]
        self.valve: dict[str, Any] = layout.epanet.get("valves", {}).get(name, {})
        self.form: str = self.valve.get("form", "")
        self.held = "" if pd.isna(self.edge.get("regulates")) else self.edge.regulates

    @property
    def usual(self) -> float:
        """The command under which the graph has it, when it is not closed."""
        if self.edge.active:
            return float(np.nan_to_num(self.edge.get("normal_speed", 1.0), nan=1.0))
        if self.form in ("", "GPV") or self.valve["status"] == "open":
            return FULLY_OPEN
        return FULLY_OPEN if self.form in THROTTLES and self.valve["status"] == "closed" else self.valve["setting"]

    def setting_size(self, sizes: Sequence[float]) -> float:
        return sizes[2] if self.held in ("source", "target", "drop") else sizes[1] if self.held == "flux" else 1.0

    def is_usual(self, commands: np.ndarray) -> bool:
        """Whether all that leave it running are, to the precision of EPANET's output."""
        return np.allclose(commands[commands > -np.inf], self.usual, rtol=1e-6, atol=0)

    def as_setting(self, commands: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
        """A head, a drop, a flow or a loss coefficient; NaN where the link is closed or has no command."""
        commands = np.where(commands > -np.inf, commands, np.nan)
        if self.form in THROTTLES:
            found = loss_coefficient(self.form, self.valve["minor_loss"], self.valve["curve"], commands)
            return np.where(np.isnan(commands), self.edge.loss_coefficient, found)
        if not self.held:
            raise InputError(
                f"The graph has no setting for {self.name!r}. If it is that of an older release, fit its file again."
            )
        if self.held in ("flux", "power"):
            return commands / self.setting_size(sizes)
        ground = 0.0 if self.held == "drop" else self._layout.vertex_table.elevation[self.edge[self.held]]
        return (commands + ground) / sizes[0]
