"""What a fit tells of itself, while it runs and afterwards."""

import os
from dataclasses import dataclass

from tqdm.auto import tqdm

_QUIET_SECONDS = 5.0


@dataclass(frozen=True)
class FitReport:
    """How a fit ended.

    Attributes:
        converged: Whether it stopped because it had stopped improving.
        rounds: How many rounds it took.
        objective: The marginal log likelihood of the scaled readings, with the log priors.
    """

    converged: bool
    rounds: int
    objective: float


def progress_bar(show: bool | None, unit: str, doing: str = "fitting", total: int | None = None) -> tqdm:
    """A counter on standard error. If ``show`` is None, it appears only once the work has taken a while."""
    delay = _QUIET_SECONDS if show is None else 0.0
    hidden = show is False or (show is None and bool(os.environ.get("TQDM_DISABLE")))  # tqdm's notebook bar ignores it
    return tqdm(desc=f"gpgraph: {doing}", total=total, unit=f" {unit}", disable=hidden, delay=delay, mininterval=1.0)
