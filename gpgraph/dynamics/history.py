"""Where some frames stand: within a training run, after its end, or in a run of their own."""

from dataclasses import replace
from math import isnan
from typing import NamedTuple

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

_NEXT_FRAME = 1.5  # steps after a training run's end, within which a frame goes on from it
_SAME_TIME = 1e-9  # steps by which two times may differ and be the same frame


class History(NamedTuple):
    """The whole runs of which some rows are frames.

    Attributes:
        forcings: The runs.
        origins: For each, the number of the training run that it is or goes on from, or None.
        frames: The rows' places among all frames.
        readings: The readings of all frames. With latent forces, those of training are among them.
        is_old: ``m x t``: which readings are those of training, and must not count twice.
    """

    forcings: Forcings
    origins: list[int | None]
    frames: Tensor
    readings: Rows
    is_old: Tensor


class _Origin(NamedTuple):
    """The number of a training run, and each row's frame in it; those after its end are counted on."""

    number: int
    frames: Tensor


def history_of(model: LinearModel, rows: Rows, is_exact: bool) -> History:
    """Place each run of the rows. ``is_exact`` says whether to take new conditions as they are."""
    parts = []
    origins: list[int | None] = []
    frames = torch.zeros(len(rows.X), dtype=torch.int64)
    first = 0
    for number, (places, run) in enumerate(rows.by_run()):
        origin = _origin(model, run, number)
        if origin is None:
            forcing = _new(model, run, is_exact)
            origins.append(None)
            frames[places] = first + torch.arange(len(places))
        else:
            forcing = _continued(model, run, origin, is_exact)
            origins.append(origin.number)
            frames[places] = first + origin.frames
        parts.append(forcing)
        first += len(forcing.times)

    is_the_training_run = len(parts) == 1 and parts == model.forcings.parts
    forcings = model.forcings if is_the_training_run else Forcings(parts)
    readings, is_old = _readings(model, rows, forcings, origins, frames)
    return History(forcings, origins, frames, readings, is_old)


def _new(model: LinearModel, run: Rows, is_exact: bool) -> Forcing:
    """The forcing of a run of its own. The rows of a bare tensor have no labels, and may be fewer."""
    fewest_unlabelled = 2 if isnan(run.period) else 0
    fewest = fewest_unlabelled if run.labels is None else LEAST_FRAMES
    if len(run.X) < fewest:
        raise InputError(f"A time series needs at least {LEAST_FRAMES} frames, not {len(run.X)}.")
    return model.new_forcing(run, is_exact)


def _continued(model: LinearModel, run: Rows, origin: _Origin, is_exact: bool) -> Forcing:
    """The forcing of the training run, followed by the rows that come after its end."""
    past = model.forcings.parts[origin.number]
    is_later = origin.frames >= len(past.times)
    if not is_later.any():
        return past

    smoothed = replace(past.rows, X=past.X, X_std=past.X + torch.nan)
    known, later = _alike(model, smoothed, run[is_later])
    assert isinstance(past, OpenForcing) and known.runs is not None
    assert known.times is not None and later.times is not None
    sites = _union(known.sites, later.sites)
    Y = torch.cat([_at_sites(each.Y, each.sites, sites) for each in (known, later)])  # they help to fill gaps
    whole = replace(
        known,
        X=torch.cat([known.X, later.X]),
        X_std=torch.cat([known.X_std, later.X_std]),
        states=torch.cat([known.states, later.states]),
        times=torch.cat([known.times, later.times]),
        sites=sites,
        Y=Y,
        Yvar=Y + torch.nan,
        settings=None,
        runs=known.runs[:1].expand(len(Y), -1),
    )
    return OpenForcing(model.data, whole, model.statistics, is_exact=is_exact, past=past)


def _origin(model: LinearModel, run: Rows, number: int) -> _Origin | None:
    """Of training runs with the same conditions, the one whose readings it repeats, or else that of its number."""
    if run.X.requires_grad and torch.is_grad_enabled():
        return None
    matches = []
    for past_number, past in enumerate(model.forcings.parts):
        frames = _frames_in(model, past, run)
        if frames is not None:
            matches.append(_Origin(past_number, frames))
    if len(matches) <= 1:
        return matches[0] if matches else None

    def likeness(origin: _Origin) -> tuple[int, int, bool]:
        known = model.forcings.parts[origin.number].rows
        is_known = origin.frames < len(known.X)
        known_Y = _at_sites(known.Y, known.sites, run.sites)[origin.frames[is_known]]
        repeated_readings = int((known_Y == run.Y[is_known]).sum())
        return repeated_readings, int(is_known.sum()), origin.number == number

    best = max(matches, key=likeness)
    _, known_frames, _ = likeness(best)
    return best if known_frames else None  # with no frame in common, it could go on from any of them


def _frames_in(model: LinearModel, past: Forcing, run: Rows) -> Tensor | None:
    """Each row's frame in a training run, counted on after its end; None if the rows do not belong to that run."""
    assert run.times is not None
    timeline = past.timeline
    times = past.times[timeline.order]
    slack = _SAME_TIME * timeline.step
    nearest = torch.searchsorted(times, run.times - slack).clamp_max(len(times) - 1)
    frames = timeline.order[nearest]
    is_known = (past.times[frames] - run.times).abs() <= slack
    is_later = run.times > times[-1] + slack

    if not (is_known | is_later).all():
        return None
    is_whole_run = len(run.X) == len(times) and not is_later.any()
    if run.labels is None and not is_whole_run:  # only named snapshots can be a part of a run
        return None
    if not (run.period == past.rows.period or (isnan(run.period) and isnan(past.rows.period))):
        return None
    if run.has_mean_flows != past.rows.has_mean_flows:
        return None
    if run.start != UNKNOWN and (run.start != past.start or run.times.min() > times[0] + slack):
        return None
    follows = run.times.min() - times[-1] <= _NEXT_FRAME * max(timeline.step, float(times[-1] - times[-2]))
    if is_later.any() and not (isinstance(past, OpenForcing) and follows):
        return None
    if not _same_conditions(*_alike(model, past.rows[frames[is_known]], run[is_known])):
        return None
    return frames.where(is_known, len(times) + is_later.cumsum(0) - 1)


def _same_conditions(old: Rows, new: Rows) -> bool:
    """Whether they are equal, gaps included. The new rows need not state their errors again."""
    new_std = new.X_std.where(new.X_std.isfinite(), old.X_std)
    pairs = [(old.X, new.X), (old.states, new.states), (old.X_std, new_std)]
    return all(torch.allclose(first, second, rtol=0, atol=0, equal_nan=True) for first, second in pairs)


def _alike(model: LinearModel, first: Rows, second: Rows) -> tuple[Rows, Rows]:
    """Both with sources if one has them, and with edge states if one has them."""
    width = max(first.X.shape[1], second.X.shape[1])
    state_shape = max(first.states.shape[1:], second.states.shape[1:])

    def widened(rows: Rows) -> Rows:
        states = rows.states
        if states.shape[1:] != state_shape:
            normal = pad(model.data.network.normal_speeds.unsqueeze(-1), (0, state_shape[1] - 1))
            states = normal.expand(len(rows.X), -1, -1)
        missing = (0, width - rows.X.shape[1])
        return replace(rows, X=pad(rows.X, missing), X_std=pad(rows.X_std, missing, value=torch.nan), states=states)

    return widened(first), widened(second)


def _readings(
    model: LinearModel, rows: Rows, forcings: Forcings, origins: list[int | None], frames: Tensor
) -> tuple[Rows, Tensor]:
    """``History.readings`` and ``History.is_old``."""
    records = model.problem.records
    # Latent forces carry what a training run's readings say of them into its later frames.
    includes_training = model.latent is not None and any(origin is not None for origin in origins)
    sites = _union(rows.sites, records.sensor_sites) if includes_training else rows.sites

    training_rows = torch.full_like(forcings.times, -1).long()  # of each frame
    for origin, places in zip(origins, forcings.places, strict=True):
        if origin is not None:
            in_training = model.forcings.places[origin]
            training_rows[places[: len(in_training)]] = in_training

    def of_training(table: Tensor) -> Tensor:
        with_empty_row = pad(table, (0, 0, 0, 1), value=torch.nan)
        return _at_sites(with_empty_row[training_rows], records.sensor_sites, sites)

    def of_rows(table: Tensor) -> Tensor:
        return torch.full_like(train_Y, torch.nan).index_copy(0, frames, _at_sites(table, rows.sites, sites))

    train_Y = of_training(records.train_Y)
    trusted_Y = of_training(records.trusted_Y)
    Y = of_rows(rows.Y)
    is_old = train_Y == Y
    if includes_training:
        is_old |= Y.isnan()
    Yvar = of_training(records.train_Yvar).where(Y.isnan(), of_rows(rows.Yvar))
    readings = replace(Rows.imposing(train_Y[:, :0]), sites=sites, Y=trusted_Y.where(is_old, Y), Yvar=Yvar)
    return readings, (is_old & trusted_Y.isfinite()).mT


def _union(sites: Tensor, others: Tensor) -> Tensor:
    """The sites, and then the others that are not among them."""
    return torch.cat([sites, others[~torch.isin(others, sites)]])


def _at_sites(table: Tensor, table_sites: Tensor, sites: Tensor) -> Tensor:
    """A table with a column for each of ``table_sites``, with one for each of ``sites`` instead; NaN if it has none."""
    matches = pad(sites.unsqueeze(-1) == table_sites, (0, 1), value=True)
    return pad(table, (0, 1), value=torch.nan)[:, matches.long().argmax(-1)]
