"""When a fit turns to terms in time. Those are chosen on some of the frames, and the winner then takes in the rest."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import torch
from tqdm.auto import tqdm

from gpgraph.data.records import Records
from gpgraph.dynamics import terms as in_time
from gpgraph.dynamics.training import continued, optimise
from gpgraph.exceptions import InputError
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM, MultiStart, Start
from gpgraph.methods import check_memory

_TO_GLANCE_AT = (12, 48)  # the least frames and readings of a brief fit without memory
_TO_CHOOSE_BY = (32, 240)  # those on which the terms are chosen
_STEADY_ENOUGH = 3e-3  # a relative misfit that leaves nothing for terms in time
_RESISTIVE_ENOUGH = 0.05  # one of resistances alone, below which steady laws are tried first
_EVIDENT = 0.5  # of the misfit of resistances alone; no steady law looks so much like memory
_IDLE = 1.1  # the rise in misfit without memory that does next to nothing
_MOST_READINGS_ON_A_HUNCH = 2000  # with more, only frames that follow each other smoothly are tried in time


def as_asked(unfitted: MLL, terms: Collection[str], rounds: int, bar: tqdm) -> MultiStart:
    """The fit with just these terms."""
    _check_memory(unfitted, unfitted.model.inference.problem.records.with_representatives(None).with_terms(terms))
    records = _thinned(unfitted, *_TO_CHOOSE_BY).with_terms(terms)
    return _with_all_frames(in_time.with_terms(unfitted, records, rounds, bar))


class Unasked:
    """Terms in time that nobody asked for. Both ways of coming to them share one rough fit."""

    def __init__(self, unfitted: MLL, rounds: int, bar: tqdm):
        self.unfitted = unfitted
        self.rounds = rounds
        self.bar = bar
        self.problem = unfitted.model.inference.problem

    def if_evident(self) -> MultiStart | None:
        """Their fit, if memory explains so much that steady laws, which are slow to fail, need no try."""
        records = self.problem.records
        if records.asks_for_memory and _is_affordable(self.unfitted):
            return _with_all_frames(in_time.choose(self._rough))
        if records.is_open and in_time.expects_storage(self.problem) and _is_affordable(self.unfitted):
            rough = self._rough.inference
            return None if rough.misfit_without_memory() < _IDLE * rough.misfit() else in_time.choose(self._rough)
        if not (in_time.is_smooth(records) and _is_affordable(self.unfitted)):
            return None
        misfit = in_time.resistive_misfit(self.unfitted, _thinned(self.unfitted, *_TO_GLANCE_AT), self.bar)
        if misfit < (_STEADY_ENOUGH if in_time.expects_storage(self.problem) else _RESISTIVE_ENOUGH):
            return None
        # The glance is brief, so resistances alone may yet fit; but then the memory of this fit does next to nothing.
        misfit = min(misfit, self._rough.inference.misfit_without_memory())
        is_evident = self._rough.inference.member().left_out_error() < _EVIDENT * misfit
        return _with_all_frames(in_time.choose(self._rough)) if is_evident else None

    def if_better(self, steady: MultiStart) -> MultiStart:
        """The steady fit, unless it falls short and the evidence prefers a time series."""
        problem = self.problem
        error = steady.inference.member().left_out_error()
        is_long_log = problem.records.train_Y.isfinite().sum() > _MOST_READINGS_ON_A_HUNCH
        is_hunch = is_long_log and not in_time.is_smooth(problem.records)
        if error < _STEADY_ENOUGH or is_hunch or not _is_affordable(self.unfitted):
            return steady
        other = in_time.choose(self._rough)
        found = other.inference
        if "context" not in found.terms and found.misfit_without_memory() < _IDLE * found.misfit():
            return steady  # its priors may suit the data better, but it is a steady law too
        if not torch.equal(found.data.rows, problem.data.rows):  # evidence compares on the same readings only
            if found.member().left_out_error() > 2 * error:
                return steady
            other = _on(other, problem.records)
        return _with_all_frames(other) if other.report.objective > steady.report.objective + WORTH_A_TERM else steady

    @cached_property
    def _rough(self) -> MultiStart:
        return in_time.begin(self.unfitted, _thinned(self.unfitted, *_TO_CHOOSE_BY), self.rounds, self.bar)


def _thinned(mll: MLL, frames: int, readings: int) -> Records:
    """Records that read at least so many of each. The golden ratio keeps their frames out of step with any beat."""
    records = mll.model.inference.problem.records.with_representatives(None)
    read = records.trusted_Y.isfinite()
    order = records.times.argsort()
    rows = order[read.any(1)[order]]
    count = max(frames, readings * len(rows) // int(read.sum()))
    # Latent forces are told from noise by neighbouring frames.
    if 1.5 * count >= len(rows) or (records.is_open and in_time.expects_storage(mll.model.inference.problem)):
        return records
    places = torch.arange(count, dtype=torch.float64)
    jitter = places * (5**0.5 - 1) / 2 % 1
    chosen = rows[((places + jitter) * len(rows) / count).long()]
    rare = read[:, read[chosen].sum(0) < 4]  # a sensor that is seldom read must not be lost
    with_rare = (rare & (rare.cumsum(0) <= frames)).any(1).nonzero()[:, 0]
    return records.with_representatives(torch.cat([chosen, with_rare]).unique())


def _with_all_frames(fit: MultiStart) -> MultiStart:
    records = fit.inference.problem.records
    return fit if records.representatives is None else _on(fit, records.with_representatives(None))


def _on(fit: MultiStart, records: Records) -> MultiStart:
    """The fit, carried on with these records' frames."""
    mll = continued(fit.best.mll, records.with_terms(fit.inference.terms))
    return MultiStart(Start(optimise, mll), fit.max_rounds, fit.bar)


def _is_affordable(mll: MLL) -> bool:
    """What nobody asked for must not end a fit that steady laws could finish."""
    try:
        _check_memory(mll, mll.model.inference.problem.records.with_representatives(None).with_terms(["inertia"]))
    except InputError:
        if in_time.expects_storage(mll.model.inference.problem):
            raise
        return False
    return True


def _check_memory(mll: MLL, records: Records) -> None:
    check_memory(replace(mll.model.inference.problem, records=records), mll.method, records.times.device)
