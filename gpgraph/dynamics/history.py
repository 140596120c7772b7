"""Where some frames stand: within a training run, after its end, or in a run of their own."""

from dataclasses import replace
from math import isnan
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.rows import Rows
from gpgraph.data.runs import LEAST_FRAMES, UNKNOWN
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.forcings import Forcings
from gpgraph.dynamics.linear_model import LinearModel
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.exceptions import InputError

# in steps
_NEXT_FRAME = 1.5
_SAME_TIME = 1e-9


class History(NamedTuple):
    """Whole runs, of which the rows are some frames.

    Attributes:
        forcings: The runs.
        origins: For each, the number of the training run that it is or goes on from, or None.
        frames: The rows' places among all frames.
        read: All frames' readings. With slow sources, those of training are among them.
        is_old: ``m x t``: which readings are those of training, and must not count twice.
    """

    forcings: Forcings
    origins: list[int | None]
    frames: Tensor
    read: Rows
    is_old: Tensor


class _Origin(NamedTuple):
    """A training run, and each row's frame in it; those after its end are counted on."""

    number: int
    frames: Tensor


def history(model: LinearModel, rows: Rows, is_exact: bool) -> History:
    parts = []
    origins = []
    frames = torch.zeros(len(rows.X), dtype=torch.int64)
    first = 0
    for number, (places, run) in enumerate(rows.by_run()):
        origin = _origin(model, run, number)
        parts.append(_new(model, run, is_exact) if origin is None else _continued(model, run, origin, is_exact))
        origins.append(None if origin is None else origin.number)
        frames[places] = first + (torch.arange(len(places)) if origin is None else origin.frames)
        first += len(parts[-1].times)
    forcings = model.forcings if len(parts) == 1 and parts == model.forcings.parts else Forcings(parts)
    return History(forcings, origins, frames, *_readings(model, rows, forcings, origins, frames))


def _new(model: LinearModel, run: Rows, is_exact: bool) -> Forcing:
    if len(run.X) < (LEAST_FRAMES if run.labels is not None else 2 * isnan(run.period)):
        raise InputError(f"A time series needs at least {LEAST_FRAMES} frames, not {len(run.X)}.")
    return model.new_forcing(run, is_exact)


def _continued(model: LinearModel, run: Rows, origin: _Origin, is_exact: bool) -> Forcing:
    past = model.forcings.parts[origin.number]
    is_later = origin.frames >= len(past.times)
    if not is_later.any():
        return past
    known, later = _alike(model, replace(past.rows, X=past.X, X_std=past.X + torch.nan), run[is_later])
    assert isinstance(past, OpenForcing) and known.runs is not None
    sites = torch.cat([known.sites, later.sites[~torch.isin(later.sites, known.sites)]])
    tables: dict[str, Any] = {
        name: torch.cat([getattr(known, name), getattr(later, name)]) for name in ("X", "X_std", "states", "times")
    }
    Y = torch.cat([_at_sites(each.Y, each.sites, sites) for each in (known, later)])  # they help to fill gaps
    whole = replace(
        known, **tables, sites=sites, Y=Y, Yvar=Y + torch.nan, settings=None, runs=known.runs[:1].expand(len(Y), -1)
    )
    return OpenForcing(model.data, whole, model.statistics, is_exact=is_exact, past=past)


def _origin(model: LinearModel, run: Rows, number: int) -> _Origin | None:
    """Of training runs with the same conditions, the one whose readings it repeats, or else that of its number."""
    if run.X.requires_grad and torch.is_grad_enabled():
        return None
    found = [
        _Origin(n, x) for n, past in enumerate(model.forcings.parts) if (x := _frames_in(model, past, run)) is not None
    ]

    def likeness(origin: _Origin) -> tuple[int, int, bool]:
        known = model.forcings.parts[origin.number].rows
        is_known = origin.frames < len(known.X)
        repeats = _at_sites(known.Y, known.sites, run.sites)[origin.frames[is_known]] == run.Y[is_known]
        return int(repeats.sum()), int(is_known.sum()), origin.number == number

    best = max(found, key=likeness, default=None)
    return best if best is not None and (len(found) == 1 or likeness(best)[1]) else None


def _frames_in(model: LinearModel, past: Forcing, run: Rows) -> Tensor | None:
    assert run.times is not None
    timeline = past.timeline
    times = past.times[timeline.order]
    slack = _SAME_TIME * timeline.step
    frames = timeline.order[torch.searchsorted(times, run.times - slack).clamp_max(len(times) - 1)]
    is_known = (past.times[frames] - run.times).abs() <= slack
    is_later = run.times > times[-1] + slack
    # Only named snapshots can be a part of a run.
    if not (is_known | is_later).all() or (run.labels is None and (len(run.X) != len(times) or is_later.any())):
        return None
    if not (run.period == past.rows.period or (isnan(run.period) and isnan(past.rows.period))):
        return None
    if run.start != UNKNOWN and (run.start != past.start or run.times.min() > times[0] + slack):
        return None
    follows = run.times.min() - times[-1] <= _NEXT_FRAME * max(timeline.step, float(times[-1] - times[-2]))
    if is_later.any() and not (isinstance(past, OpenForcing) and follows):
        return None
    old, new = _alike(model, past.rows[frames[is_known]], run[is_known])
    pairs = [
        (old.X, new.X),
        (old.states, new.states),
        (old.X_std, new.X_std.where(new.X_std.isfinite(), old.X_std)),
    ]
    if not all(torch.allclose(a, b, 0, 0, equal_nan=True) for a, b in pairs):
        return None
    return frames.where(is_known, len(times) + is_later.cumsum(0) - 1)


def _alike(model: LinearModel, first: Rows, second: Rows) -> list[Rows]:
    """Both with sources if one has, and with states if one has."""
    width = max(first.X.shape[1], second.X.shape[1])
    network = model.data.network
    shape = max(first.states.shape[1:], second.states.shape[1:])
    found = []
    for rows in (first, second):
        more = (0, width - rows.X.shape[1])
        states = rows.states
        if states.shape[1:] != shape:
            states = pad(network.normal_speeds.unsqueeze(-1), (0, shape[1] - 1)).expand(len(rows.X), -1, -1)
        found.append(replace(rows, X=pad(rows.X, more), X_std=pad(rows.X_std, more, value=torch.nan), states=states))
    return found


def _readings(
    model: LinearModel, rows: Rows, forcings: Forcings, origins: list[int | None], frames: Tensor
) -> tuple[Rows, Tensor]:
    records = model.problem.records
    sites = rows.sites
    is_merged = model.latent is not None and any(origin is not None for origin in origins)
    sites = torch.cat([sites, records.sensor_sites[~torch.isin(records.sensor_sites, sites) & is_merged]])
    trained = torch.full_like(forcings.times, -1).long()  # each frame's row in training
    for origin, places in zip(origins, forcings.places, strict=True):
        if origin is not None:
            own = model.forcings.places[origin]
            trained[places[: len(own)]] = own
    given, trusted, stated = (
        _at_sites(pad(table, (0, 0, 0, 1), value=torch.nan)[trained], records.sensor_sites, sites)
        for table in (records.train_Y, records.trusted_Y, records.train_Yvar)
    )
    Y, Yvar = (
        torch.full_like(given, torch.nan).index_copy(0, frames, _at_sites(table, rows.sites, sites))
        for table in (rows.Y, rows.Yvar)
    )
    is_old = (given == Y) | (Y.isnan() & is_merged)
    read = replace(
        Rows.imposing(given[:, :0]), sites=sites, Y=trusted.where(is_old, Y), Yvar=stated.where(Y.isnan(), Yvar)
    )
    return read, (is_old & trusted.isfinite()).mT


def _at_sites(table: Tensor, own: Tensor, sites: Tensor) -> Tensor:
    """A table with a column for each of its ``own`` sites, with one for each of these instead."""
    matches = pad(sites.unsqueeze(-1) == own, (0, 1), value=True)
    return pad(table, (0, 1), value=torch.nan)[:, matches.long().argmax(-1)]
