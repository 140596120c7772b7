"""What a fit tells of itself, while it runs and afterwards."""

import os
import sys
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm as text_tqdm
from tqdm.auto import tqdm

_QUIET_SECONDS = 5.0  # work that ends sooner shows no progress, unless that is asked for


@dataclass(frozen=True)
class FitReport:
    """How a fit ended.

    Attributes:
        converged: Whether it stopped because it had stopped improving.
        rounds: How many rounds (iterations of the optimiser) it took.
        objective: The marginal log likelihood of the scaled readings, with the log priors.
        kept_epoch: For the paper's method, the epoch whose state the model has; 0 is its untrained start.
        options: Those that the training was given. ``update`` trains with them again.
    """

    converged: bool
    rounds: int
    objective: float
    kept_epoch: int | None = None
    options: dict[str, Any] | None = field(default=None, repr=False, compare=False)


class _LogLines(text_tqdm):
    """Progress for a log file: whole lines, each twice as late as the one before."""

    disable: bool
    _due = 0.0  # the elapsed seconds at which the next line is printed

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        elapsed = self.format_dict["elapsed"]
        if elapsed >= self._due:
            self._due = max(2 * elapsed, 2 * _QUIET_SECONDS)
            of_total = f" of {self.total}" if self.total else ""
            print(f"{self.desc}: {self.n}{of_total}{self.unit} in {elapsed:.0f} s", file=sys.stderr, flush=True)
        return True

    def close(self) -> None:
        if not self.disable and self._due:  # a count that has been shown is also ended
            self._due = 0.0
            self.display()
        self.disable = True


def progress_bar(show: bool | None, unit: str, doing: str = "fitting", total: int | None = None) -> tqdm:
    """A counter on standard error. If ``show`` is None, it appears only once the work has taken a while."""
    delay = _QUIET_SECONDS if show is None else 0.0
    is_disabled = bool(os.environ.get("TQDM_DISABLE"))  # read here, as tqdm's notebook bar ignores it
    is_hidden = show is False or (show is None and is_disabled)
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = tqdm if is_interactive else _LogLines
    return bar(desc=f"gpgraph: {doing}", total=total, unit=f" {unit}", disable=is_hidden, delay=delay, mininterval=1.0)
