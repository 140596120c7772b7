"""The model: edge GPs tied together by conservation. Here it is made, pickled and loaded."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from gpgraph.data import arguments, arrays
from gpgraph.data.features import check_names
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.pruning import check_flow
from gpgraph.data.records import Records
from gpgraph.data.sites import Site, Sites
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError
from gpgraph.inference.problem import NO_FACTORS, Problem, training_rows
from gpgraph.laws.carried import CarriedMean
from gpgraph.laws.choices import Choices, checked_laws
from gpgraph.methods import build
from gpgraph.models import botorch_inputs, prior_model, transforms
from gpgraph.models.batch import BatchOfModels
from gpgraph.models.botorch_methods import TensorCalls, checked_outputs
from gpgraph.models.long_logs import shortened
from gpgraph.models.objectives import TRAININGS
from gpgraph.models.table_methods import NamedCalls
from gpgraph.storage import model_file, pickles
from gpgraph.utils import devices
from gpgraph.utils.devices import on_model_device
from gpgraph.utils.pickling import Saved


class ConservedGraphGP(Saved, NamedCalls, TensorCalls):  # type: ignore[misc]
    """A Gaussian process for every edge's flux law, tied together by exact conservation.

    :func:`gpgraph.fit` builds and trains one from named tables. Values go in and come out in the user's units. As a
    BoTorch model it is the Dirichlet-to-Neumann map, from boundary potentials to the boundary's inflows. It computes in
    float64 whatever its inputs are, and answers in their dtype.

    Assigning a ``covar_module``, ``mean_module`` or ``likelihood`` makes it untrained again. Training data with batch
    dimensions give a batch of separate models, which offers ``fit_gpytorch_mll`` and ``posterior``.

    Args:
        graph: The network.
        train_X: ``n x b`` potentials of ``graph.boundary``, optionally followed by the sources of ``graph.inner``.
            A NaN is inferred.
        train_Y: ``n x m`` readings, NaN where there is none.
        train_Yvar: ``n x m`` known noise variances. Noise that is not given, or is NaN, is learned.
        covar_module: Any GPyTorch kernel, in place of the RBF. It sees the log of a passive edge's drop over its
            RMS drop, and on other edges the input over its RMS. It has no batch shape, or one entry for each edge.
        mean_module: Any GPyTorch mean, in scaled units. The Laplace method adds it to the power law, which keeps the
            flow well posed; a :class:`PowerLawMean` takes that law's place.
        likelihood: A ``GaussianLikelihood``, whose noise is relative to each sensor's mean squared reading.
        outcome_transform: Accepted for stock code, and not used: conservation holds in physical units alone.
        input_transform: What it does besides rescaling, such as perturbing or rounding, takes effect.
        sensors: What each column of ``train_Y`` is, as pairs such as ``("flux", edge)``, ``("potential", vertex)`` or
            ``("inflow", vertex)``. By default, the inflows at ``graph.boundary``.
        outputs: The sites that :meth:`posterior` describes, as in :meth:`with_outputs`; by default those inflows. They
            are the ``sensors`` too, if none are given and ``train_Y`` has not a column for each inflow.
        method: ``"laplace"``, or ``"recovery"`` for the published method.
        edge_input: ``"drop"``, or ``"potentials"`` for laws of both end potentials.
        edge_nuggets: Whether each edge learns a nugget of its own.
        features: The columns of the edges with which their conductances may go. By default, all that have no other use.
        feature_covar_module: Any GPyTorch kernel over those. Its inputs are the columns in their order: numbers
            standardised, a flag for each word, and one for a gap if the column has any.
        laws: For some kinds of edge, a torch module that maps the sources' and the targets' potentials to the fluxes
            for a conductance of 1. A fit learns its parameters, and each edge's GP corrects it.

    Attributes:
        edges: The batched ``ExactGP`` of all laws, in scaled units.
        likelihood: The sensors' noise.
        report: How the last fit ended; None before one.
        snapshots: The training data by name, if the model was made from them.
        sensors: The sites that were read.
        outputs: The sites that :meth:`posterior` describes.
        graph: The network. Attributes that are not listed here are internal.
    """

    def __new__(cls, *args: Any, **options: Any) -> Any:
        X = args[1] if len(args) > 1 else options.get("train_X")
        if not (isinstance(X, Tensor) and X.dim() > 2):
            return super().__new__(cls)
        given = inspect.signature(ConservedGraphGP.__init__).bind(None, *args, **options).arguments
        return BatchOfModels(cls, **{name: value for name, value in given.items() if name != "self"})

    def __init__(
        self,
        graph: FlowGraph,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: GaussianLikelihood | None = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        sensors: Sequence[Site] | None = None,
        outputs: Sequence[Site] | None = None,
        method: str = "laplace",
        edge_input: str = "drop",
        edge_nuggets: bool = False,
        features: Sequence[Hashable] | None = None,
        feature_covar_module: Kernel | None = None,
        laws: Mapping[Hashable, torch.nn.Module] | None = None,
        _snapshots: Snapshots | None = None,
    ):
        super().__init__()
        if not isinstance(graph, FlowGraph):
            raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
        arguments.check_choice(method, TRAININGS, "method")
        arguments.check_choice(edge_input, ("drop", "potentials"), "edge_input")
        layout = layout_of(graph)
        laws = checked_laws(layout, laws, may_be_idle=isinstance(mean_module, CarriedMean))
        if (laws or layout.laws.has_potential_exponents) and (method, edge_input) != ("laplace", "drop"):
            raise InputError("laws and a potential_exponent need the default method and edge_input.")
        features = check_names(layout, features)
        choices = Choices(covar_module, mean_module, likelihood, edge_nuggets, features, feature_covar_module, laws)
        sites = Sites(graph)
        choices.check(len(graph.edges))
        transforms.check_outcome_transform(outcome_transform)
        transform = transforms.physical(input_transform, train_X)
        if transform:
            self.input_transform = transform
            train_X = transform.preprocess_transform(train_X)
        inflows: list[Site] = [("inflow", vertex) for vertex in graph.boundary]
        outputs = inflows if outputs is None else checked_outputs(graph, outputs, "outputs")
        if sensors is None:
            sensors = outputs if np.shape(train_Y)[-1:] == (len(outputs),) != (len(inflows),) else inflows
        device = train_X.device if isinstance(train_X, Tensor) else torch.get_default_device()
        with devices.default(device):
            choices.to(device)
            read = torch.tensor(sites.locate(sensors, "sensors"))
            records = Records.checked(graph, train_X, read, train_Y, train_Yvar)
            if _snapshots is None or _snapshots.times is None:
                check_flow(layout, records.train_X.numpy(force=True))
            if _snapshots is not None:
                records = records.with_states_and_times(training_rows(_snapshots, edge_input))
            problem = Problem.of(graph, records, choices, _snapshots).scaled(edge_input)
            self._begin(build(shortened(problem, method), method), outputs)

    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]  # Ax reads the class's arguments

    @classmethod
    def from_snapshots(
        cls, train: Snapshots, *, device: torch.device | str = "cpu", **options: Any
    ) -> ConservedGraphGP:
        """An unfitted model of the snapshots. ``options`` go to the constructor.

        Without any reading, a graph with absolute guesses gives the prior, which predicts as it stands.
        """
        if not isinstance(train, Snapshots):
            raise InputError(f"train must be Snapshots, not {type(train).__name__}.")
        if not train.factors.empty:
            raise InputError(NO_FACTORS)
        read, values, stds = arrays.readings(train)
        sensors = list(map(Sites(train.graph).label, read))
        is_prior = options.get("method", "laplace") == "laplace" and prior_model.has_absolute_guesses(train.graph)
        is_prior = is_prior and np.isnan(values).all()
        if is_prior:
            sensors, values, stds = prior_model.mute_readings(train.graph, len(train))
        tables = (arrays.imposed(train), values, stds**2)
        device = devices.checked(device)
        X, Y, Yvar = (torch.tensor(table, device=device) for table in tables)
        model = cls(train.graph, X, Y, Yvar, sensors=sensors, _snapshots=train, **options)
        if is_prior:
            on_model_device(prior_model.settle)(model)
        return model

    @classmethod
    def construct_inputs(  # type: ignore[override]
        cls, training_data: SupervisedDataset, graph: FlowGraph | None = None, **options: Any
    ) -> dict[str, Any]:
        """The constructor's arguments, as Ax asks for them. Each outcome is a sensor and an output.

        An outcome is named after its vertex or edge, or such as ``"inflow_v4"``, ``"flux_e2"`` or ``"potential_v1"``,
        or ``sensors`` maps its name to a site. Outcomes that name nothing may be all inflows, in order.
        """
        return botorch_inputs.inputs_of(training_data, graph, options)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fantasies": [observed.detach() for observed in self._fantasies]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        inference, attributes = pickles.model_parts(state)
        torch.nn.Module.__setstate__(self, attributes)
        self._hold(inference)

    @on_model_device
    def __deepcopy__(self, memo: dict[int, Any]) -> ConservedGraphGP:
        return super().__deepcopy__(memo)

    def _copied_attributes(self) -> dict[str, Any]:
        return self.__getstate__()


def load(path: str | PathLike) -> ConservedGraphGP:
    """Open a model that :meth:`ConservedGraphGP.save` wrote. No code in the file is run."""
    saved = model_file.read(path)
    model = ConservedGraphGP.__new__(ConservedGraphGP)
    super(ConservedGraphGP, model).__init__()
    model._begin(saved.inference, saved.outputs)  # noqa: SLF001
    model.report = saved.report
    model._read, model._factor_edges = saved.read, saved.factor_edges  # noqa: SLF001
    if saved.input_transforms:
        model.input_transform = transforms.Physical(saved.input_transforms)
    model._file = Path(path).resolve()  # noqa: SLF001
    return model.eval()
