"""``gpgraph paper``."""

from pathlib import Path

import pandas as pd

from gpgraph.experiments import artery, circuit, fractures, timing
from gpgraph.plots.saving import save

_EXPERIMENTS = {"circuit": circuit.run, "fractures": fractures.run, "artery": artery.run, "timing": timing.run}


def run(experiment: str | None, output: Path, epochs: int, seed: int | None) -> None:
    output.mkdir(parents=True, exist_ok=True)
    seeded = {} if seed is None else {"seed": seed}
    for name in _EXPERIMENTS if experiment is None else [experiment]:
        measures, figure = _EXPERIMENTS[name](epochs, **seeded)
        save(figure, output / f"{name}.png")
        table = pd.DataFrame(measures).to_string(float_format=_formatted, na_rep="")
        print(f"{output / name}.png\n{table}\n", flush=True)


def _formatted(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
