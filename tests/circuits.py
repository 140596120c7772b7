"""Small circuits of stores and resistors, solved exactly by matrix exponentials."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from gpgraph import FlowGraph, Snapshots


class Circuit:
    """A random tree of stores with one loop, tied to "out". "s0" is heated in steps and gauged, as is the last store.

    The graph's guesses are rough. An unlogged source with this standard deviation acts on "s0".
    """

    def __init__(self, seed, gain=0.15, noise=0.02):
        self.rng = rng = np.random.default_rng(seed)
        self.gain, self.noise, self.memory, count = gain, noise, rng.uniform(4, 20), rng.integers(2, 5)
        self.stores = [f"s{i}" for i in range(count)]
        links = [(f"s{rng.integers(i)}", f"s{i}") for i in range(1, count)] + [("s0", "out"), (self.stores[-1], "out")]
        self.capacities, self.conductances = 5 * rng.lognormal(0, 0.6, count), 0.5 * rng.lognormal(0, 0.5, len(links))
        edges = pd.DataFrame(links, columns=["source", "target"]).assign(exponent=1.0, inertia=0.0, capacity=0.0)
        edges["edge"] = [f"e{i}" for i in range(len(edges))]
        guesses = [*self.capacities * rng.lognormal(0, 0.5, count), np.nan]
        vertices = pd.DataFrame({"vertex": [*self.stores, "out"], "capacity": guesses})
        self.graph = FlowGraph.from_tables(edges, vertices.assign(boundary=vertices.vertex == "out"))
        drops = np.array([[(v == a) - (v == b) for v in self.stores] for a, b in links], float)
        self.laplacian = drops.T @ (self.conductances[:, None] * drops)

    def run(self, times, start="rest"):
        """The conditions, the gain and the stores' potentials, as one table."""
        rng, count, size = self.rng, len(times), len(self.stores)
        heat = np.repeat(rng.uniform(0, 2, count), rng.integers(4, 15, count))[:count]
        out = np.cumsum(0.1 * rng.standard_normal(count))
        gain = [self.gain * rng.standard_normal()]
        for kept in np.exp(-np.diff(times) / self.memory):
            gain.append(kept * gain[-1] + self.gain * (1 - kept**2) ** 0.5 * rng.standard_normal())
        first, tied = np.eye(size)[0], self.laplacian.sum(1)
        held, linear = np.outer(heat, first), np.outer(out, tied) + np.outer(gain, first)
        loads = {"rest": tied * out[0], "steady": held[0] + linear[0], None: rng.standard_normal(size) + held[0]}[start]
        states, rates = [np.linalg.solve(self.laplacian, loads)], np.eye(3 * size, k=size)
        rates[:size, : 2 * size] = np.c_[-self.laplacian, np.eye(size)] / self.capacities[:, None]
        for k, step in enumerate(np.diff(times)):
            push = np.r_[states[-1], held[k] + linear[k], (linear[k + 1] - linear[k]) / step]
            states.append(expm(rates * step)[:size] @ push)
        table = pd.DataFrame(states, columns=self.stores).assign(time=times, heat=heat, out=out, gain=gain)
        return table.join(table[self.gauges].add_prefix("read ") + self.noise * rng.standard_normal((count, 2)))

    @property
    def gauges(self):
        return [self.stores[0], self.stores[-1]]

    def snapshots(self, table, read=None, **more):
        """With the readings of so many first rows; by default, of all."""
        heads = pd.DataFrame({"out": table.out} | {name: table[f"read {name}"].iloc[:read] for name in self.gauges})
        return Snapshots(self.graph, heads, sources={"s0": table.heat}, times=table.time, **more)
