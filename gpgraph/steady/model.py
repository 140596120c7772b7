"""The state of a steady fit: the edge GP, the inferred snapshots, the conditions' errors and the noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from gpgraph.data.features import columns_of
from gpgraph.data.graph import layout_of
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.flow.newton import Flow
from gpgraph.inference.base import Inference
from gpgraph.inference.condition_errors import PRIOR_SCALES, ConditionErrors
from gpgraph.inference.problem import Problem
from gpgraph.laws.conditioning import ConditionedEdges
from gpgraph.laws.covariates import BUMP_BASIS, CovariateBasis
from gpgraph.laws.expansion import KernelExpansion
from gpgraph.laws.gp import EdgeGP, Nugget
from gpgraph.laws.kernel import EdgeKernel, residual_kernel
from gpgraph.laws.levels import LevelEffect
from gpgraph.laws.likelihood import SensorLikelihood, noise_variance
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import Laws
from gpgraph.laws.priors import add_buffers, between, log_normal, scalar
from gpgraph.laws.stock_mean import StockMean, power_law_of
from gpgraph.laws.trends import KernelTrend, trends_of
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.steady.cost import LEAST_RANK, Size
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.start import start_mean
from gpgraph.utils.memory import memory_limit

EXACT = 7e-4  # a relative misfit below which the laws count as fitting exactly
ROUGH = 0.02  # a relative misfit that no exact data leave
FIRST_AMPLITUDE = 0.03  # of the residual and of the nugget, relative to the flux
_MOST_DEPARTURE = 0.1  # from laws of a known form; a freer kernel takes errors of the sources for the laws
_TYPICAL_DEPARTURE = 0.02  # from those laws; a larger one must be likelier than a gauge's datum that looks the same
_TINY = 1e-100  # tells an inferred 0 from a logged one
_FIRST_TEMPERING = 0.3  # where the annealing starts, relative to each sensor's RMS reading
_LAST_TEMPERING = 1e-5  # where it ends, in function space
_BENEATH_NOISE = 0.03  # the variance in a reading, over its noise's, of what weight space may leave out of the GPs


class SteadyModel(Inference):
    """All that a fit of steady laws infers, and the Gaussian model of the readings about it.

    Attributes:
        potentials: ``V x n``, scaled.
        fluxes: ``E x n``, scaled and balanced.
        errors: The errors of the conditions and of the gauges' datums.
        noise_factors: For each site, a factor on the learned noise variance of a sensor that is rougher than the rest.
        tempering: A relative noise that is added to every reading and annealed away, so that the laws are not forced
            through the readings while they are still far from them.
        last_tempering: Where the annealing ends.
        least_scale: The tempering is relative to each sensor's RMS reading, or to this if that is less.
        rank: That of the edges' GPs while the algebra is in weight space; 0 in function space, where they are exact.
        chooses_rank: Whether that follows the need.
        is_second_order: Whether it allows for what the tangent misses, of the sources' random errors and of the laws.
        may_share: Whether the laws may follow the edges' columns and places.
        may_persist: Whether the sensors' errors may persist from row to row.
        cutoff: The noise of a meter's exact zeros, over its RMS reading; 0 if they have that of its other readings.
        of_reading: The share of a meter's noise variance that goes with each reading, and not with their RMS.
        chooses_terms: Whether the evidence decides on the shape.
        band_factor: A factor on every standard deviation; 1 unless the graph stands in for an unknown one.
    """

    method = "laplace"
    covariate_basis = BUMP_BASIS
    chooses_terms = False
    is_second_order = True
    may_persist = True
    may_share = True
    chooses_rank = True
    rank: Tensor
    potentials: Tensor
    fluxes: Tensor
    noise_factors: Tensor
    least_scale: Tensor
    tempering: Tensor
    band_factor: Tensor
    of_reading: Tensor
    cutoff: Tensor

    def __init__(self, problem: Problem):
        data = problem.data
        edges = _edge_gp(problem, self.covariate_basis, self.may_share)
        super().__init__(problem, edges, problem.choices.likelihood or SensorLikelihood())

        add_buffers(self, potentials=data.conditions.potentials, fluxes=None, tempering=None)
        add_buffers(self, band_factor=scalar(1.0), least_scale=scalar(LEAST_SCALE))
        add_buffers(self, of_reading=scalar(0.0), cutoff=scalar(0.0))
        add_buffers(self, noise_factors=torch.ones(problem.sites.count, 1, dtype=torch.float64))
        self.errors = ConditionErrors(data, self.may_persist)

        self.register_buffer("rank", torch.tensor(self._first_rank()), persistent=self.chooses_rank)
        self.last_tempering = _LAST_TEMPERING
        if self.is_low_rank:
            # Many readings average the tempering away, and the weights' precision would outgrow a float.
            self.last_tempering *= (1 + len(data.readings) / 100) ** 0.5

        with torch.no_grad():
            self.potentials = start_mean(self.power_law, data)
        self.restart()
        self.errors.size_outflows(data.conditions.sources, self.fluxes)

    def _first_rank(self) -> int:
        """While the mean alone is fitted, the tempering dwarfs the GPs."""
        return int(Size.of(self.data).suits_weight_space)

    @property
    def is_low_rank(self) -> bool:
        return bool(self.rank)

    def choose_rank(self, at: Linearisation, noise: Tensor) -> None:
        """Keep the components of the edges' GPs that stand above the noise, in whichever form is then the cheaper."""
        size = Size.of(self.data)
        if not (self.chooses_rank and size.suits_weight_space):
            return
        dropped = at.kernel_signals(noise).flip(0).cumsum(0).flip(0)  # by the rank
        needed, ample = (
            max(int((dropped > limit).sum()), LEAST_RANK) for limit in (_BENEATH_NOISE, _BENEATH_NOISE / 4)
        )
        rank = min(max(int(self.rank) or len(dropped), needed), ample)  # between those, it stays as it is
        self.rank.fill_(size.affordable_rank(rank, memory_limit(noise.device)))

    @property
    def power_law(self) -> PowerLawMean:
        return power_law_of(self.edges.mean_module)

    @property
    def flow(self) -> Flow:
        return Flow(self.potentials, self.fluxes, torch.tensor(True))

    @property
    def terms(self) -> tuple[str, ...]:
        return self.power_law.terms

    @property
    def has_begun(self) -> bool:
        return bool(self.tempering != _FIRST_TEMPERING)

    @torch.no_grad()
    def restart(self, tempering: float = _FIRST_TEMPERING) -> None:
        """Begin again from the mean's present coefficients, with no residual."""
        edges = self.edges
        no_residual = KernelExpansion(edges.covar_module, edges.inputs[:, :0])
        self.follow(Laws(edges.mean_module, no_residual, edges.fluxes[:, :0]))
        edges.rescale()
        self.tempering = scalar(tempering)

    @torch.no_grad()
    def begin_again(self) -> None:
        """Forget the laws and the errors that were fitted, and begin from the mean's present priors."""
        mean = self.power_law
        for coefficient in mean.coefficients().values():
            coefficient.value.copy_(coefficient.centre.expand_as(coefficient.value))
        mean.log_exponent.copy_(mean.log_exponent_prior.loc.clamp(*mean.exponent_bounds.log()))
        mean.far.zero_()

        amplitude = self.edges.covar_module.base_kernel
        nugget = self.edges.likelihood
        if amplitude.raw_outputscale.requires_grad:
            amplitude.outputscale = scalar(FIRST_AMPLITUDE**2)
        if nugget.raw_noise.requires_grad:
            nugget.noise = scalar(FIRST_AMPLITUDE**2)

        # Dropping and reviving the errors resets their values and their prior scales.
        self.errors.drop(PRIOR_SCALES)
        self.errors.revive()
        self.restart()

    def follow(self, laws: Laws, at: Linearisation | None = None) -> None:
        """Solve the training snapshots under these laws, and make the result the edge GP's latent data.

        The latent fluxes keep the nugget's part that they have ``at`` a linearisation, if one is given.
        """
        conditions, _ = self.errors.corrected(self.data)
        flow = laws.solve(conditions, self.potentials)
        self.set_flow(flow)

        inputs = conditions.edge_inputs(flow.potentials, flow.modes)
        response, residuals = laws.evaluate(inputs)
        strays = 0.0 if at is None else at.conditioned.strays(at.weights, inputs)
        self.edges.set_latent_data(inputs, response.fluxes + strays, residuals)

    def set_flow(self, flow: Flow) -> None:
        self.potentials = flow.potentials
        self.fluxes = flow.fluxes

    def linearise(self) -> Linearisation:
        """The Gaussian model of the readings about the present laws."""
        mean = self.power_law
        for trend in mean.trends.values():
            if isinstance(trend, KernelTrend):
                mean.deviation.data += trend.follow_kernel()
        return Linearisation(self.edges, int(self.rank), self.data, self.flow, self.errors, self.is_second_order)

    def _prior(self) -> ReadingPrior:
        return self.linearise().prior()

    @contextmanager
    @torch.no_grad()
    def holding_laws(self) -> Iterator[None]:
        """A context for changing the prior scales without changing the laws.

        The latent fluxes are the laws plus the nugget's part, which on leaving is set anew for the new scales.
        """
        edges = self.edges
        conditioned = ConditionedEdges(edges, int(self.rank))
        amplitude = edges.covar_module.base_kernel
        old_outputscale = amplitude.outputscale

        yield

        # For the same laws, the representer weights must shrink as the kernel grows.
        weight_factor = (old_outputscale / amplitude.outputscale).view(-1, 1)
        nugget_change = edges.latent_nugget() * weight_factor - conditioned.nugget
        edges.set_latent_data(edges.inputs, edges.fluxes + nugget_change * conditioned.weights, edges.log_factors)

    def misfits(self) -> Tensor:
        """Each reading minus what the inferred snapshots give for it."""
        data = self.data
        _, datums = self.errors.corrected(data)
        return data.readings - data.read(self.potentials, self.fluxes) - datums

    def misfit(self) -> float:
        """The RMS of :meth:`misfits`, relative to each sensor's RMS reading."""
        return self.data.relative_size(self.misfits())

    def magnitudes(self) -> Tensor | None:
        """Those that the laws give, or a spike would excuse itself. What was logged as exactly 0 stays so."""
        data = self.data
        if not self.of_reading:
            return data.table if data.has_zeros else None
        inferred = data.network.read(data.network.state(self.potentials, self.fluxes), data.sensors)
        return (inferred.abs() + _TINY).where(data.table != 0, 0.0)

    def noise_at(self, sites: Tensor, scale: Tensor, known: Tensor, readings: Tensor | None = None) -> Tensor:
        """The ``m x n`` noise variances: ``known``, or learned where that is NaN, plus the tempering."""
        learned = self._learned_noise(self.likelihood.noise, sites, scale, readings)
        if readings is not None:
            learned = learned + self._is_cut_off(sites, scale, readings) * (self.cutoff * scale).square()
        return learned.where(known.isnan(), known) + self.tempering_std(scale).square()

    def _learned_noise(self, variances: Tensor, sites: Tensor, scale: Tensor, readings: Tensor | None) -> Tensor:
        """The part of :meth:`noise_at` that is linear in the likelihood's ``variances``."""
        is_gauge = sites < self.data.network.vertex_count
        factors = self._noise_factors_at(sites)
        if readings is not None:
            factors = factors * ~self._is_cut_off(sites, scale, readings)
            share = self.of_reading * (readings.isfinite() & ~is_gauge.unsqueeze(-1))
            scale = torch.lerp(scale.square(), readings.nan_to_num(0.0).square(), share).sqrt()
        return factors * noise_variance(variances, is_gauge, scale)

    def _is_cut_off(self, sites: Tensor, scale: Tensor, readings: Tensor) -> Tensor:
        """A meter logs exactly 0 below its cutoff. That says nothing of a larger noise, which it would collapse."""
        is_gauge = sites < self.data.network.vertex_count
        is_noisier = noise_variance(self.likelihood.noise, is_gauge, scale) > (self.cutoff * scale).square()
        return (readings == 0) & ~is_gauge.unsqueeze(-1) & is_noisier & (self.cutoff > 0)

    def tempering_std(self, scale: Tensor) -> Tensor:
        """The noise that the tempering adds to sensors with these RMS readings."""
        return self.tempering * scale.maximum(self.least_scale)

    def noise_patterns(self) -> Tensor:
        """The ``readings x k`` derivatives of :meth:`noise` in the likelihood's variances."""
        data = self.data
        noise = self.likelihood.noise
        weights = data.conditions.shares * data.known_variance.isnan()

        # The noise is linear in those variances, so each derivative is the noise at a unit vector.
        sizes = self.magnitudes()
        unit_vectors = torch.eye(noise.numel()).to(noise).view(-1, *noise.shape)
        patterns = [self._learned_noise(unit, data.sensors, data.sensor_scale, sizes) for unit in unit_vectors]
        return torch.stack([data.stack(pattern * weights) for pattern in patterns], -1)

    def quietest_gauge_noise(self) -> Tensor:
        """The least noise standard deviation of any gauge, without the tempering.

        At the other gauges, more of the noise goes with the size of the reading.
        """
        data = self.data
        is_gauge = data.sensors < data.network.vertex_count
        if not is_gauge.any():
            return scalar(0.0)
        learned = noise_variance(self.likelihood.noise, is_gauge, data.sensor_scale)
        variances = learned.where(data.known_variance.isnan(), data.known_variance)
        return variances[is_gauge].mean(-1).min().sqrt()

    def _noise_factors_at(self, sites: Tensor) -> Tensor:
        """The sites' ``m x 1`` noise factors. A difference between two gauges, a negative site, has 1."""
        return self.noise_factors[sites.clamp_min(0)].where(sites.unsqueeze(-1) >= 0, 1.0)


def _edge_gp(problem: Problem, covariate_basis: CovariateBasis, may_share: bool) -> EdgeGP:
    """The untrained edge GP, with any modules that the user has chosen."""
    data = problem.data
    choices = problem.choices
    edge_count = data.network.edge_count
    ends = data.units.ends

    power_law = choices.mean if isinstance(choices.mean, PowerLawMean) else PowerLawMean(problem.graph)
    power_law.expect_inputs(ends, problem.records.usual_covariates, covariate_basis)
    if choices.laws:
        power_law.take_own_laws(choices.laws, data.units.potential)
    layout = layout_of(problem.graph)
    trends = trends_of(layout, columns_of(layout, choices.features), choices.feature_kernel) if may_share else {}
    by_level = LevelEffect(data, power_law.may_have_level, len(power_law.kinds)) if data.units.has_levels else None
    power_law.share(trends, by_level, data.units.potential)
    is_power_law = choices.mean in (None, power_law)
    mean = power_law if is_power_law else StockMean(choices.mean, edge_count, ends, power_law)

    if power_law.has_known_form:
        residual = residual_kernel(choices.kernel, FIRST_AMPLITUDE, _MOST_DEPARTURE, _TYPICAL_DEPARTURE)
    else:
        residual = residual_kernel(choices.kernel, FIRST_AMPLITUDE, most=1.0)
    kernel = EdgeKernel(residual, torch.zeros_like(power_law.active), ends)
    kernel.covariate_basis = covariate_basis
    kernel.has_levels = data.units.has_levels
    kernel.register_buffer("usual_covariates", power_law.usual_covariates, persistent=False)
    kernel.on_log = ~power_law.active & (ends == 1)

    nugget = Nugget(edge_count, FIRST_AMPLITUDE**2, choices.edge_nuggets, between(1e-12, 4.0), log_normal(1e-6, 6.0))
    inputs = data.conditions.edge_inputs(data.conditions.potentials)
    edges = EdgeGP(inputs, torch.zeros_like(inputs[..., 0]), mean, kernel, nugget)
    edges.shares = edges.shares * data.conditions.shares
    return edges
