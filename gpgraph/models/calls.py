"""The distributions that ``model(X)`` returns in each mode."""

from collections.abc import Callable
from typing import NoReturn

from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpgraph.exceptions import InputError
from gpgraph.inference.base import Inference
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.linalg.model_output import Call, ModelOutput, MultitaskModelOutput, call_of

Joint = Callable[[bool | Tensor], MultivariateNormal]  # of ``observation_noise``


def forward_output(inference: Inference) -> ModelOutput:
    """The prior that the objective takes. It refuses noise until it has been through :func:`training_output`."""
    prior = inference()
    return ModelOutput(call=Call(lambda: prior, _refuse_loo_cv, inference.likelihood, lambda: prior))


def training_output(inference: Inference, output: MultivariateNormal) -> MultivariateNormal:
    """What ``forward`` gave, ready for GPyTorch's exact objective, which hands it to the likelihood."""
    call = call_of(output)
    if call is None:
        return output

    def with_noise(noise: Tensor | None) -> MultivariateNormal:
        if noise is not None:
            raise InputError("In train mode the likelihood takes no noise. Known noise goes in train_Yvar.")
        prior = call.noise_free()
        if isinstance(prior, ReadingPrior):
            return _NoisyReadings(prior, inference.noise())
        return prior  # the paper's method has its noise in the edges' covariances

    return ModelOutput(call=call._replace(with_noise=with_noise))


def posterior_output(inference: Inference, joint: Joint, outputs: int, is_trained_on: bool) -> MultivariateNormal:
    """At the inputs that it ``is_trained_on``, the objective takes the prior in its place."""

    def with_noise(noise: Tensor | None) -> MultivariateNormal:
        if noise is None:
            return joint(True)
        return joint(noise.unsqueeze(-1) if outputs == 1 else noise)

    call = Call(lambda: joint(False), with_noise, inference.likelihood, inference if is_trained_on else None)
    output = (ModelOutput if outputs == 1 else MultitaskModelOutput)(call=call)
    if not is_trained_on:
        output.work_out()
    return output


class _NoisyReadings(MultivariateNormal):
    """The prior of the readings with their noise. Its density takes ``train_Y``, as GPyTorch's objective gives it."""

    def __init__(self, prior: ReadingPrior, noise: Tensor):
        self._prior = prior
        self._noise = noise
        super().__init__(prior.mean, prior.lazy_covariance_matrix + DiagLinearOperator(noise))

    def log_prob(self, value: Tensor) -> Tensor:
        data = self._prior.data
        return self._prior.log_density(data.stack(data.scale(value)), self._noise).clone()


def _refuse_loo_cv(noise: Tensor | None) -> NoReturn:
    """It alone goes round the model's call, to apply its formula for a plain GP to ``forward``'s result."""
    raise InputError(
        "The likelihood takes model(X), and not model.forward(X). So loo_cv cannot be used: it needs independent "
        "outputs with a fixed prior, and this model has neither. model.diagnose() leaves out each snapshot without a "
        "refit; gpgraph.cross_validate(model) and batch_cross_validation refit."
    )
