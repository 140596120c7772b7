"""What the plots share."""

from typing import Any

from matplotlib.axes import Axes

MODEL_COLOUR, DATA_COLOUR = "#1f6fb2", "#d1495b"


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that drawing on given axes starts no backend

    return plt.subplots(layout="constrained")[1]


def literal(text: Any) -> str:
    """A user's name as matplotlib must be given it, so that dollar signs are not read as mathematics."""
    return str(text).replace("$", r"\$")
