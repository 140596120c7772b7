"""A GPU beside the same machine's CPU: python benchmarks/gpu.py

Each work is timed on both, and their results are compared. The exit status is 1 if any two disagree.
It needs only the core dependencies. `--device cpu` runs the GPU's code on the CPU, which checks the results alone.
"""

import argparse
import sys
import time
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import torch

import gpgraph

# A square lattice's side, its rows, its gauges, and whether every edge has a meter.
NETWORKS = {
    "small": (5, 10, 4, False),
    "gauges": (23, 10, 150, False),
    "day": (23, 24, 400, False),
    "metered": (23, 10, 0, True),
    "city": (71, 24, 992, False),
    "sparse": (71, 10, 12, False),
}
AGREEMENT = 0.02  # relative; iterations may end a step apart under other rounding
MOST_EDGES_OF_PAPER = 2000


def problem(side, rows, gauges, is_metered):
    data = gpgraph.datasets.lattice(side, terminals=4, law="turbulent", snapshots=rows + 20)
    vertices = np.random.default_rng(0).permutation(data.graph.inner)[:gauges].tolist()
    edges = data.graph.edges if is_metered else data.boundary_edges
    train = data.observe(slice(rows), vertices=vertices, edges=edges, noise=0.01)
    return train, data.conditions(slice(rows, None))


def works(train, test, device):
    """Each work's name and its result, one after another."""
    model = gpgraph.fit(train, device=device, progress=False)
    yield "fit", model.predict_means(test[:1]).fluxes

    yield "20 predictions with bands", model.predict(test).fluxes_std

    yield "100 draws", model.sample(test[:2]).fluxes.groupby("snapshot").std()

    shape = (256, 1, model.train_X.shape[1])
    points = torch.tensor(np.random.default_rng(0).random(shape), device=device, requires_grad=True)
    variance = model.subset_output([0]).posterior(points).variance
    variance.sum().backward()
    yield "posterior at 256 points, with gradients", variance.numpy(force=True)

    yield "five sensors", gpgraph.place_sensors(model, test[:4], 5).uncertainty

    if len(train.graph.edges) <= MOST_EDGES_OF_PAPER:
        paper = gpgraph.fit(train, method="recovery", epochs=50, device=device, progress=False)
        yield "50 epochs of the paper's method", paper.predict_means(test[:1]).fluxes


def timed(train, test, device, last=None):
    """The seconds and the result of each work. Results reach the CPU, so no work is still under way."""
    found = {}
    start = time.perf_counter()
    for work, result in works(train, test, device):
        found[work] = time.perf_counter() - start, np.asarray(result, dtype=float)
        if work == last:
            break
        start = time.perf_counter()
    return found


def compared(name, device, last=None):
    train, test = problem(*NETWORKS[name])
    with gpgraph.settings.torch_only() if device == "cpu" else nullcontext():
        there = timed(train, test, device, last)
    rows = {}
    for work, (seconds, expected) in timed(train, test, "cpu", last).items():
        device_seconds, found = there[work]
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        rows[work] = device_seconds, seconds, seconds / device_seconds, difference
    return pd.DataFrame.from_dict(rows, "index", columns=["device, s", "CPU, s", "times as quick", "difference"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("networks", nargs="*", help=f"any of {', '.join(NETWORKS)}; by default all")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--fit-only", action="store_true", help="stop after the fit")
    options = parser.parse_args()
    if unknown := set(options.networks) - set(NETWORKS):
        parser.error(f"there is no network {', '.join(sorted(unknown))}")
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error("torch finds no GPU")

    warnings.simplefilter("ignore")
    card = "torch alone" if options.device == "cpu" else torch.cuda.get_device_name(options.device)
    print(f"{card}, beside {torch.get_num_threads()} threads of the CPU")
    last = "fit" if options.fit_only else None
    compared("small", options.device, last)  # so that neither pays for compiling or for starting the device
    do_agree = True
    for name in options.networks or NETWORKS:
        table = compared(name, options.device, last)
        print(f"\n{name}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)
        do_agree &= bool((table.difference < AGREEMENT).all())
    return int(not do_agree)


if __name__ == "__main__":
    sys.exit(main())
