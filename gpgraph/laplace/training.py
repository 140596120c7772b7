"""Fitting by the Laplace method: climbing to a mode, and choosing among modes and terms by their evidence."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.diagnosis.faults import gross_fault, likeliest
from gpgraph.dynamics.training import climb as climb_in_time
from gpgraph.edges.mean import ANY_EXPONENTS, PHYSICAL_EXPONENTS, PowerLawMean
from gpgraph.edges.priors import scalar
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.errors import InputError
from gpgraph.inputs.arguments import check_choice, check_count
from gpgraph.laplace.calibration import allow_for_few_readings, calibrate
from gpgraph.laplace.climb import climb
from gpgraph.laplace.mll import ConservedMarginalLogLikelihood
from gpgraph.laplace.restarts import Scouts, departs_from_mean, departure
from gpgraph.report import FitReport, progress_bar
from gpgraph.runtime.devices import on_model_device

TERMS = ("shape", "rectifying", "inertia", "context")
_MARGIN = 3.0  # the rise in log evidence that a further term must bring
_TRIAL_ROUNDS, _FEW_ROUNDS = 40, 10
_SYMMETRY_IN_DOUBT = 0.02  # the departure from a symmetric shape past which a rectifying one is tried
_STEADY_ENOUGH, _STEADY_HOPELESS = 3e-3, 0.15  # relative misfits
_MOST_READINGS_ON_A_HUNCH = 2000  # terms in time are cubic in the readings, so with more only a hopeless fit tries them
# A misfit may be blamed on the sensors or on the edges, and each is a mode. A fit that blames the sensors is tried again
# from a large nugget.
_LAWLESS_NUGGET = 0.5
_MAX_FAULTS, _ROUGH_PASSES = 8, 3
_INSISTENCE = 0.1  # the log evidence for each reading with which data insist on a less usual exponent
_NEAR_LINEAR, _ROUGH_FIT = 0.05, 0.02  # the latter is the relative error on left-out snapshots
_EARLY_SHARE = 0.6  # of the whole misfit, that one fault must explain before the laws are learned


@on_model_device
def train(
    mll: ConservedMarginalLogLikelihood,
    max_rounds: int = 200,
    restarts: int | None = None,
    terms: Collection[str] | None = None,
    screen: bool = True,
    progress: bool | None = None,
) -> FitReport:
    """Find the most probable laws and hyperparameters.

    Args:
        mll: The objective, which holds the model.
        max_rounds: The most rounds for one climb. It stops earlier once it has converged.
        restarts: The most attempts to find a better mode, made only if the fit looks like a wrong one. By default up
            to 32, and fewer on large networks.
        terms: Which of ``"shape"``, ``"rectifying"``, ``"inertia"`` and ``"context"`` the laws have. By default the
            evidence decides, and ``model.terms`` tells.
        screen: Whether to set aside, and name in a warning, readings and sensors that are grossly wrong.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        search = _Search(mll, max_rounds, bar)
        if terms is not None:
            search.check(terms := [terms] if isinstance(terms, str) else list(terms))
        model = mll.model
        for allowance in range(_MAX_FAULTS if screen else 0, -1, -1):
            search.begin()
            fault = search.early_fault() if allowance else None
            if fault is None:
                search.run(terms, restarts)
                fault = gross_fault(model) if allowance and not search.is_cut_short else None
            if fault is None:
                break
            model._exclude(fault)
        if model._is_dynamic:
            model.inference.finish()
        elif not search.is_cut_short:
            search.finish()
    return search.report


class _Search:
    """Holds the best fit so far in the model, and its report."""

    report: FitReport

    def __init__(self, mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm):
        self.mll, self.model, self.max_rounds, self.bar = mll, mll.model, max_rounds, bar

    @property
    def is_cut_short(self) -> bool:
        """Whether the fit has had too few rounds for its misfit to mean anything."""
        return self.report.rounds <= _FEW_ROUNDS and not self.report.converged

    def check(self, terms: list[str]) -> None:
        for term in terms:
            check_choice(term, TERMS, "Each of terms")
        if {"inertia", "context"} & set(terms):
            if {"shape", "rectifying"} & set(terms):
                raise InputError("Laws with inertia or context are linear, so terms cannot hold a shape as well.")
            if obstacle := self._obstacle_to_time():
                raise InputError(f"The terms inertia and context {obstacle}.")

    def begin(self) -> None:
        """Note the steady state that every attempt starts from."""
        if self.model._is_dynamic:
            self._start_in_time(False, False)
        self.model.inference.band_factor.fill_(1.0)
        self.model.inference.errors.revive()
        self._mean.exponent_bounds.copy_(torch.tensor(PHYSICAL_EXPONENTS, dtype=torch.float64))
        self.unfitted = copy.deepcopy(self.model.state_dict())

    def early_fault(self) -> Tensor | None:
        """A fault so gross that the mean alone shows it, which spares a long fit to bad data."""
        if not self._obstacle_to_time():  # to a steady mean, a vessel's inertia looks like a bad meter
            return None
        self.model.inference.warm_up()
        fault = gross_fault(self.model, least_share=_EARLY_SHARE)
        self.model._memo.clear()
        return fault

    def run(self, terms: Collection[str] | None, restarts: int | None) -> None:
        model = self.model
        if terms is not None and {"inertia", "context"} & set(terms):
            self._start_in_time("inertia" in terms, "context" in terms)
            self.report = self._climb(self.max_rounds)
            return
        if terms is not None:
            if terms or model.terms:  # otherwise the screen's warm-up is the right start
                self._start_shaped(bool(terms), "rectifying" in terms)
            self._steady(restarts, choose=False)
        elif self._obstacle_to_time():
            self._steady(restarts, choose=True)
        else:
            model.inference.warm_up()
            if model.inference.misfit() < _STEADY_HOPELESS:
                self._steady(restarts, choose=True)
                if len(model.data.readings) > _MOST_READINGS_ON_A_HUNCH:
                    return
                if model.data.relative_size(model._law_posterior().leave_one_out()[0]) < _STEADY_ENOUGH:
                    return
            else:
                self.report = self._climb(_FEW_ROUNDS // 3)
            self._challenge(lambda: self._start_in_time(True, False), _MARGIN)
            self._challenge(lambda: self._start_in_time(True, True), _MARGIN)
            if model.terms != ("inertia",):
                self._challenge(lambda: self._start_in_time(False, True), -_MARGIN if model._is_dynamic else _MARGIN)
            if not model._is_dynamic and not self.report.converged:
                self._steady(restarts, choose=True)

    def finish(self) -> None:
        """Let sensors that are merely rough count for less, and calibrate the bands if the model is in doubt."""
        model, inference = self.model, self.model.inference
        inference.drop_idle_errors()
        has_fault = likeliest(model, model._evidence()).is_alarming
        kept, is_uneven = inference.noise_factors.clone(), False
        for _ in range(_ROUGH_PASSES):
            if not inference.find_rough_sensors():
                break
            is_uneven = True
            if has_fault:  # more noise would hide it
                inference.noise_factors.copy_(kept)
                break
            self.report = self._climb(self.max_rounds)
        if model.terms or (is_uneven and not self._is_rough()) or departs_from_mean(model):
            calibrate(inference, self.bar)
        else:
            allow_for_few_readings(inference)

    def _steady(self, restarts: int | None, choose: bool) -> None:
        model = self.model
        self.report = self._climb(self.max_rounds)
        if self.is_cut_short:
            return
        learned = model.inference.noise().sqrt() * model.data.stack(model.data.known_variance).isnan()
        if max(model.data.relative_size(learned.detach()), model.inference.noise_floor) > _ROUGH_FIT:
            self._challenge(self._start_lawless)
        insisting = _INSISTENCE * len(model.data.readings)
        if self._may_be_linear():
            self._challenge(lambda: self._start_bounded(1.0, 1.0), -insisting)
        if self._mean.exponent_is_held.any() and self._mean.exponent_bounds.diff() > 0:
            self._challenge(lambda: self._start_bounded(*ANY_EXPONENTS), max(insisting, _MARGIN))
        scouts = Scouts(model, restarts, self.bar)
        while not model.terms and scouts.are_needed():
            self._challenge(scouts.find_better_start)
        if choose and departs_from_mean(model):
            self._challenge(lambda: self._start_shaped(True, False), _MARGIN)
            if departure(model) > _SYMMETRY_IN_DOUBT and self._hints_at_rectifiers():
                self._challenge(lambda: self._start_shaped(True, True), _MARGIN)

    @torch.no_grad()
    def _hints_at_rectifiers(self) -> bool:
        """Whether allowing for them raises the evidence at the present laws, which costs two rounds and not a climb."""
        model, kept = self.model, copy.deepcopy(self.model.state_dict())
        without = self.mll.log_evidence(model.inference.linearise().prior(), model.train_targets)
        self._allow_shape(True, True)
        gain = self.mll.log_evidence(model.inference.linearise().prior(), model.train_targets) - without
        model.load_state_dict(kept)
        return bool(gain > 0)

    def _challenge(self, find_start: Callable[[], bool], margin: float = 0.0) -> None:
        """Climb from another start, and keep the result if its evidence is higher by the margin."""
        kept = copy.deepcopy(self.model.state_dict())
        if find_start():
            rival = self._climb(min(_TRIAL_ROUNDS, self.max_rounds))
            if rival.objective > self.report.objective + margin:
                self.report = rival if rival.converged else self._climb(self.max_rounds)
                return
        self.model.load_state_dict(kept)

    def _climb(self, rounds: int) -> FitReport:
        return (climb_in_time if self.model._is_dynamic else climb)(self.mll, rounds, self.bar)

    @property
    def _mean(self) -> PowerLawMean:
        return power_law_of(self.model.edges.mean_module)

    def _may_be_linear(self) -> bool:
        """Whether errors may have pulled the exponents from 1: they flatten the laws that they pass through."""
        mean = self._mean
        learned = mean.edge_exponent[mean.known_exponent.isnan() & ~mean.active]
        return bool(len(learned) and (learned - 1).abs().max() > _NEAR_LINEAR) and self._is_rough()

    def _is_rough(self) -> bool:
        return self.model.data.relative_size(self.model._evidence().left_out()[0]) > _ROUGH_FIT

    def _start_bounded(self, low: float, high: float) -> bool:
        self.model.load_state_dict(self.unfitted)
        self._mean.exponent_bounds.copy_(torch.tensor([low, high], dtype=torch.float64))
        return True

    def _start_lawless(self) -> bool:
        self.model.load_state_dict(self.unfitted)
        self.model.edges.likelihood.noise = scalar(_LAWLESS_NUGGET)
        return True

    def _start_shaped(self, symmetric: bool, rectifying: bool) -> bool:
        self._start_bounded(*(ANY_EXPONENTS if symmetric else PHYSICAL_EXPONENTS))
        self._allow_shape(symmetric, rectifying)
        return True

    def _allow_shape(self, symmetric: bool, rectifying: bool) -> None:
        shape = self._mean.shape
        if not shape.is_on:
            shape.typical_drop.copy_(
                self.model.data.network.drops(self.model.inference.potentials).square().mean().sqrt() + 1e-6
            )
        shape.sides.copy_(torch.tensor([symmetric, rectifying]))

    def _start_in_time(self, inertia: bool, context: bool) -> bool:
        self.model._rebuild(replace(self.model.records, dynamic_terms=torch.tensor([inertia, context])))
        return True

    def _obstacle_to_time(self) -> str | None:
        records = self.model.records
        if len(records.times) < 4:
            return "need times, for at least 4 frames"
        if self.model.data.conditions.states is not None or self.model.graph._active.any():
            return "do not allow for pumps or for edges whose state changes"
        if records.train_X.isnan().any():
            return "need every boundary potential and source, in every frame"
        return None
