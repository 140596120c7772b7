"""EPANET's toolkit as a steady solver of a log's rows, and SciPy's calibration of roughness on it."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import wntr
from scipy.cluster.vq import kmeans2
from scipy.optimize import least_squares
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

_GROUPS, _GAUGE_ERROR, _ROUGHNESS_ERROR = 30, 0.1, 0.15


class Toolkit:
    """The network with its file's demands, and with the tanks' levels and links' states that each row gives."""

    def __init__(self, network, folder):
        self.network = network = copy.deepcopy(network)
        self.switched = sorted({act.target()[0].name for _, control in network.controls() for act in control.actions()})
        for name in network.control_name_list:
            network.remove_control(name)
        network.options.time.duration = 0
        wntr.network.write_inpfile(network, str(Path(folder) / "steady.inp"), units="LPS")
        self.engine = ENepanet()
        self.engine.ENopen(*(str(Path(folder) / f"steady.{suffix}") for suffix in ("inp", "rpt", "out")))
        self.engine.ENopenH()

    def solve(self):
        """From cold, as a new set of conditions needs."""
        self.engine.ENinitH(10)
        self.engine.ENrunH()

    def heads(self, rows, junctions):
        engine, found = self.engine, []
        places = [engine.ENgetnodeindex(name) for name in junctions]
        for seconds in rows.index:
            engine.ENsettimeparam(EN.PATTERNSTART, int(seconds))
            for name, tank in self.network.tanks():
                level = np.clip(rows.potentials[name][seconds] - tank.elevation, tank.min_level, tank.max_level)
                engine.ENsetnodevalue(engine.ENgetnodeindex(name), EN.TANKLEVEL, float(level))
            for name in self.switched:
                engine.ENsetlinkvalue(engine.ENgetlinkindex(name), EN.INITSTATUS, 1 - rows.closed[name][seconds])
            self.solve()
            found.append([engine.ENgetnodevalue(place, EN.HEAD) for place in places])
        return pd.DataFrame(found, rows.index, junctions)

    def calibrate(self, rows):
        """A factor for each of thirty districts of pipes, by finite differences, with the true prior as a ridge."""
        pipes = [pipe for _, pipe in self.network.pipes()]
        _, groups = kmeans2(np.array([pipe.start_node.coordinates for pipe in pipes]), _GROUPS, minit="++", seed=0)
        places, gauged = [self.engine.ENgetlinkindex(pipe.name) for pipe in pipes], rows.potentials
        gauged = gauged.drop(columns=rows.graph.boundary)

        def residuals(logs):
            for place, pipe, log in zip(places, pipes, logs[groups], strict=True):
                self.engine.ENsetlinkvalue(place, EN.ROUGHNESS, pipe.roughness * np.exp(log))
            misfit = (self.heads(rows, gauged.columns) - gauged).to_numpy().ravel()
            return np.r_[misfit / _GAUGE_ERROR, logs / _ROUGHNESS_ERROR]

        def jacobian(logs, step=0.02):  # the toolkit answers in single precision
            now = residuals(logs)
            return np.transpose([(residuals(logs + step * unit) - now) / step for unit in np.eye(_GROUPS)])

        residuals(least_squares(residuals, np.zeros(_GROUPS), jacobian, ftol=1e-3).x)
