"""Fitting by the published method."""

import copy
import math
from typing import Any

import torch

from gpgraph.data.arguments import check_count, check_positive
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.recovery.mll import OptimalRecoveryMLL
from gpgraph.utils.devices import on_model_device

_EPOCHS_PER_CHECK = 25  # of the leave-one-out misfit
_PROGRESS = 0.97  # the misfit must fall to this fraction of its last milestone to renew the patience


@on_model_device
def train(
    mll: OptimalRecoveryMLL,
    epochs: int = 20_000,
    patience: int | None = 500,
    lr: float = 1e-3,
    step_size: int = 10_000,
    gamma: float = 0.98,
    progress: bool | None = None,
) -> FitReport:
    """Run Adam on the lengthscales, the noise and the hidden potentials.

    The objective keeps falling while predictions get worse, so the epoch with the least leave-one-snapshot-out misfit
    is kept.

    Args:
        mll: The objective, which holds the model.
        epochs: The most epochs to take.
        patience: Stop after this many epochs without a fall in that misfit. With None, run all epochs and keep the
            last, as the paper does.
        lr: Adam's learning rate.
        step_size: The epochs between cuts of the learning rate.
        gamma: The factor of each cut.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(epochs, "epochs")
    check_count(step_size, "step_size")
    if patience is not None:
        check_count(patience, "patience")
    check_positive(lr, "lr")
    check_positive(gamma, "gamma")

    model = mll.model
    optimiser = torch.optim.Adam([parameter for parameter in model.parameters() if parameter.requires_grad], lr=lr)
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, step_size, gamma)
    stopping = _EarlyStopping()
    with progress_bar(progress, "epochs") as bar, torch.enable_grad():
        for epoch in range(epochs + 1):
            if patience is not None and (epoch % _EPOCHS_PER_CHECK == 0 or epoch == epochs):
                stopping.record(model, epoch, model.inference.member().left_out_error())
                bar.set_postfix(left_out_misfit=f"{stopping.least_misfit:.2g}", refresh=False)
            converged = patience is not None and epoch - stopping.milestone_epoch >= patience
            if converged or epoch == epochs:
                break

            optimiser.zero_grad()
            loss = -mll(model(*model.train_inputs), model.train_targets)
            loss.backward()
            optimiser.step()
            schedule.step()
            bar.update()

    kept_epoch = epoch
    if stopping.best_state is not None:
        model.load_state_dict(stopping.best_state)
        kept_epoch = stopping.best_epoch
    with torch.no_grad():
        output = model(*model.train_inputs)
        objective = float(mll(output, model.train_targets)) * output.mean.numel()
    return FitReport(converged or patience is None, epoch, objective, kept_epoch)


class _EarlyStopping:
    """Follows the leave-one-out misfit through the epochs.

    Attributes:
        least_misfit: The least so far.
        best_state: The model's state dict at that misfit.
        best_epoch: When that was.
        milestone_epoch: When the misfit last fell by enough to count as progress.
    """

    def __init__(self) -> None:
        self.least_misfit = math.inf
        self.best_state: dict[str, Any] | None = None
        self.best_epoch = 0
        self.milestone_epoch = 0
        self._milestone = math.inf

    def record(self, model: torch.nn.Module, epoch: int, misfit: float) -> None:
        if misfit < self.least_misfit:
            self.least_misfit = misfit
            self.best_state = copy.deepcopy(model.state_dict())
            self.best_epoch = epoch
        if misfit < _PROGRESS * self._milestone:
            self._milestone = misfit
            self.milestone_epoch = epoch
