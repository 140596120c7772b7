"""Training data with batch dimensions, as BoTorch's cross-validation hands them over."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import Posterior
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from gpgraph.analysis.prediction.outputs import as_posterior
from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError


class BatchOfModels(GP, GPyTorchModel):
    """A model for each entry of the batch, fitted by itself. It offers ``fit_gpytorch_mll`` and ``posterior``.

    Attributes:
        models: In the order of the flattened batch.
    """

    def __init__(self, make: Callable[..., GP], graph: FlowGraph, train_X: Tensor, **options: Any):
        super().__init__()
        self._batch_shape = train_X.shape[:-2]
        models = []
        tables = {name: options.pop(name, None) for name in ("train_Y", "train_Yvar")} | {"train_X": train_X}
        for name, table in tables.items():
            if table is not None and not (isinstance(table, Tensor) and table.shape[:-1] == train_X.shape[:-1]):
                raise InputError(f"{name} must be a tensor of the shape {(*train_X.shape[:-1], 'm')}, as train_X is.")
        for entry in range(self._batch_shape.numel()):
            own = {name: None if table is None else table.flatten(0, -3)[entry] for name, table in tables.items()}
            try:
                models.append(make(graph, **own, **copy.deepcopy(options)))
            except InputError as error:
                raise InputError(f"Entry {entry} of the batch: {error}") from error
        self.models = torch.nn.ModuleList(models)
        self.method = models[0].method

    @property
    def likelihood(self) -> Any:  # type: ignore[override]
        """The first model's, to build an objective with."""
        return self.models[0].likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def num_outputs(self) -> int:
        return self._models()[0].num_outputs

    def forward(self, X: Tensor) -> Any:
        raise InputError("A batch of models is trained by fit_gpytorch_mll. For a loop of your own, take its models.")

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        for model in self._models():
            model.custom_fit(type(mll)(model.likelihood, model), **options)
        return mll.eval()

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As for one model. The batch shape of ``X``, and of any noise, is broadcast against the models'."""
        shape = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
        count = len(self.models)
        if shape[-len(self.batch_shape) :] != self.batch_shape:
            raise InputError(f"The batch shape of X must end like {tuple(self.batch_shape)}, not {tuple(shape)}.")

        def entries(table: Any) -> Any:
            if not isinstance(table, Tensor) or table.dim() < 2:
                return [table] * count
            return table.expand(*shape, -1, -1).reshape(-1, count, *table.shape[-2:]).unbind(1)

        parts = [
            model.posterior(points, output_indices, noise)
            for model, points, noise in zip(self._models(), entries(X), entries(observation_noise), strict=True)
        ]
        mean = torch.stack([part.mean for part in parts], 1)
        root = torch.stack([part.distribution.lazy_covariance_matrix.root.to_dense() for part in parts], 1)
        found = as_posterior(X, *(part.reshape(*shape, *part.shape[-2:]) for part in (mean, root)))
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)

    def _models(self) -> list[Any]:
        return list(self.models)
