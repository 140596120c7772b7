"""Opening an edge that the fit has found shut.

Its learned law is that of a shut edge. Whoever opens it says that it was shut, so the snapshots are fitted again with
that declared, which leaves the edge the law of its kind.
"""

import warnings
from collections.abc import Collection, Hashable
from typing import TypeVar
from weakref import WeakKeyDictionary

import pandas as pd

from gpgraph.analysis.diagnosis.shut import shut_by_explanation
from gpgraph.data.snapshots import Snapshots, with_closed
from gpgraph.data.tables import name_index
from gpgraph.exceptions import DataWarning, InputError, listing
from gpgraph.inference.member import Member
from gpgraph.models.base import ModelCore, posterior_of
from gpgraph.models.updating import refitted

Model = TypeVar("Model", bound=ModelCore)

_REFITS: WeakKeyDictionary[Member, dict] = WeakKeyDictionary()  # by the edges that were declared shut


def for_snapshots(model: Model, snapshots: Snapshots) -> Model:
    """The model itself, unless the snapshots open an edge that it has found shut."""
    if not isinstance(snapshots, Snapshots) or snapshots.closed.empty or model.snapshots is None:
        return model
    said_open = snapshots.closed.columns[(snapshots.closed == 0).any()]
    # A status that was wrong in training may still be wrong.
    is_news = ~said_open.isin(model.snapshots.closed.columns)
    model = with_opened(model, list(said_open[is_news]))
    unchanged = _among(model, list(said_open[~is_news]))
    if unchanged:
        warnings.warn(
            f"The edges {listing(unchanged)} stay shut, as the fit found them, since its own rows called them open "
            "too. To open them here, fit without their columns of closed.",
            DataWarning,
            stacklevel=4,
        )
    return model


def with_opened(model: Model, edges: Collection[Hashable]) -> Model:
    """The model itself, unless it has found any of these edges shut."""
    shut = _among(model, edges)
    if not shut:
        return model
    trained = model.snapshots
    if trained is None or len(trained) != len(model.train_X):
        raise InputError(f"The fit found {listing(shut)} shut. To open them, fit Snapshots that declare them closed.")
    refits = _REFITS.setdefault(posterior_of(model).best, {})
    if tuple(shut) not in refits:
        declared = with_closed(trained, pd.DataFrame(True, trained.index, name_index(shut)))
        refits[tuple(shut)] = refitted(model, declared, progress=None)
    return refits[tuple(shut)]


def _among(model: ModelCore, edges: Collection[Hashable]) -> list[Hashable]:
    """Those that are shut in the likeliest explanation which has any."""
    explanations = shut_by_explanation(posterior_of(model)) if len(edges) else []
    return next(filter(None, ([name for name in shut if name in edges] for shut in explanations)), [])
