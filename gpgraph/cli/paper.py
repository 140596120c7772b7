"""``gpgraph paper``."""

from pathlib import Path

import pandas as pd

from gpgraph.experiments import artery, circuit, fractures, timing
from gpgraph.plots.saving import save


def run(output: Path, epochs: int) -> None:
    output.mkdir(parents=True, exist_ok=True)
    for name, experiment in {"circuit": circuit, "fractures": fractures, "artery": artery, "timing": timing}.items():
        measures, figure = experiment.run(epochs)
        save(figure, output / f"{name}.png")
        print(f"{output / name}.png\n{pd.DataFrame(measures).to_string(float_format='{:.3g}'.format)}\n", flush=True)
