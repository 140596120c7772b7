"""Fitting by the published method."""

import copy
import math

import torch

from gpgraph.data.arguments import check_count, check_positive
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.recovery.mll import OptimalRecoveryMLL
from gpgraph.utils.devices import on_model_device

_EPOCHS_PER_CHECK = 25
_PROGRESS = 0.97  # a smaller fall of the misfit does not renew the patience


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
    for name, count in {
        "epochs": epochs,
        "step_size": step_size,
        "patience": 1 if patience is None else patience,
    }.items():
        check_count(count, name)
    check_positive(lr, "lr")
    check_positive(gamma, "gamma")
    model = mll.model
    optimiser = torch.optim.Adam([parameter for parameter in model.parameters() if parameter.requires_grad], lr=lr)
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, step_size, gamma)
    least = math.inf
    milestone = math.inf
    milestone_epoch = 0
    best = None
    with progress_bar(progress, "epochs") as bar, torch.enable_grad():
        for epoch in range(epochs + 1):
            if patience is not None and (epoch % _EPOCHS_PER_CHECK == 0 or epoch == epochs):
                misfit = model.inference.member().left_out_error()
                if misfit < least:
                    least = misfit
                    best = copy.deepcopy(model.state_dict())
                if misfit < _PROGRESS * milestone:
                    milestone = misfit
                    milestone_epoch = epoch
                bar.set_postfix(left_out_misfit=f"{least:.2g}", refresh=False)
            converged = patience is not None and epoch - milestone_epoch >= patience
            if converged or epoch == epochs:
                break
            optimiser.zero_grad()
            (-mll(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
            schedule.step()
            bar.update()
    if best is not None:
        model.load_state_dict(best)
    with torch.no_grad():
        output = model(*model.train_inputs)
        objective = float(mll(output, model.train_targets)) * output.mean.numel()
    return FitReport(converged or patience is None, epoch, objective)
