"""From the posterior of one network's laws to a prior for another's.

The log conductances are carried jointly: all that edges share, and the departures of the edges that both networks have.
The other coefficients are carried one by one. An edge's GP leaves its mean to the conductance, and starts again.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.features import Column, Field, columns_of, fields_of, middles_of
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.layout import Layout
from gpgraph.laws import trends
from gpgraph.laws.carried import Carried, CarriedMean
from gpgraph.laws.mean import PowerLawMean
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.utils import devices
from gpgraph.utils.devices import as_array

_MOST_JOINT = 600  # kept edges whose departures are carried with their correlations; without, bands are wider
_LEAST_STD = 1e-4  # of anything that is carried
# These trade places with the conductances and with each other, so each is carried as if all the rest were known.
_BENDS = ("bends", "stretch", "by_level.weights", "own.weights")
_LABELS = {
    "level": "level",
    "kind_level": "kind",
    "shift": "shift",
    "features.weights": "features",
    "space.weights": "space",
}

Label = tuple[str, Any]  # of a weight that edges share: what it is, and its kind or its number


class _Normal(NamedTuple):
    """``n`` values with this ``mean``, and the ``n x k`` ``root`` of their covariance."""

    mean: Tensor
    root: Tensor


@torch.no_grad()
def carry(members: Sequence[LaplaceMember], weights: Sequence[float], graph: FlowGraph) -> Carried:
    """For a posterior's members, the best first."""
    member = members[0]
    mean = member.linearisation.power_law
    old = layout_of(member.problem.graph)
    new = layout_of(graph)
    places = _places_in(old, new)
    is_kept = places >= 0
    kept = places[is_kept]

    labels, shared, departures, kept_std = _conductances(members, weights, kept)
    encodings = _encodings(member)
    fresh = PowerLawMean(graph)
    takes_absolute = bool(mean.is_absolute.any()) or not np.isfinite(old.laws.conductance_std).any()
    own_std = torch.zeros_like(fresh.deviation)
    if encodings["fields"] and not _have_one_map(old, new, as_array(places)):  # the field is then each edge's own
        own_std += _size_of_field(old, encodings, labels, shared)
        encodings["fields"] = []

    # A kind that is new has its prior, and a weight of its own for it.
    new_kinds = [("kind", str(kind)) for kind in fresh.kinds if str(kind) not in map(str, mean.kinds)]
    of_new_kinds = mean.kind_std * torch.eye(len(new_kinds), dtype=torch.float64)
    labels += new_kinds
    shared = _Normal(torch.cat([shared.mean, 0 * of_new_kinds.diagonal()]), torch.block_diag(shared.root, of_new_kinds))
    own_mean = torch.zeros_like(own_std).masked_scatter(is_kept, departures.mean)
    own_root = own_std.new_zeros(len(places), shared.root.shape[1])
    own_root[is_kept, : departures.root.shape[1]] = departures.root

    kernel = _kernel_of(member)
    design = _design(labels, new, fresh, takes_absolute, encodings, kernel)
    return Carried(
        scales=as_array(member.problem.records.scales),
        terms=[term for term in mean.terms if term != "space" or encodings["fields"]],
        typical_guess=float(mean.typical_guess(mean.log_given_guess(), mean.active)),
        takes_absolute_guesses=takes_absolute,
        mean=as_array(design @ shared.mean + own_mean),
        root=as_array(design @ shared.root + own_root),
        is_kept=as_array(is_kept),
        own_std=as_array(own_std.masked_scatter(is_kept, kept_std)),
        forms=_forms(member, fresh, places),
        state=_state(mean, fresh),
        shared={"labels": labels, "mean": as_array(shared.mean), "root": as_array(shared.root)} | encodings,
        departures={"mean": as_array(own_mean), "root": as_array(own_root)},
        kernel=kernel,
    )


def _places_in(old: Layout, new: Layout) -> Tensor:
    """For each new edge, the position of the old one with its name and ends; or -1."""

    def keys(layout: Layout) -> list[tuple]:
        table = layout.edge_table
        return list(zip(table.index, table["source"], table["target"], strict=True))

    position = {key: place for place, key in enumerate(keys(old))}
    return torch.tensor([position.get(key, -1) for key in keys(new)])


def _have_one_map(old: Layout, new: Layout, places: np.ndarray) -> bool:
    """Whether their coordinates mean the same places, as they do if an edge that both have has not moved."""
    is_kept = places >= 0
    return bool(np.isclose(middles_of(old)[places[is_kept]], middles_of(new)[is_kept], rtol=1e-9).all(1).any())


def _size_of_field(layout: Layout, encodings: dict[str, Any], labels: list[Label], shared: _Normal) -> Tensor:
    """The standard deviation of the field over a graph's edges, with what is unknown of it."""
    is_of_field = torch.tensor([name == "space" for name, _ in labels])
    basis = torch.cat(trends.field_bases(layout, [Field(*each) for each in encodings["fields"]]), 1)
    values = basis @ torch.column_stack(shared)[is_of_field]
    return values.var(0).sum().sqrt()


def _conductances(
    members: Sequence[LaplaceMember], weights: Sequence[float], kept: Tensor
) -> tuple[list[Label], _Normal, _Normal, Tensor]:
    """The labels and the posterior of the shared weights; that of the kept edges' departures, and what it leaves out.

    The members are about equally sure, so the mixture has the best one's covariance and the scatter of all their means.
    """
    labels, to_shared, to_edges = _maps(members[0])
    roots, kept_std = _coefficient_roots(members[0], kept)
    of_shared, of_kept = roots.split([to_shared.shape[1], len(kept)])
    root = torch.cat([to_shared @ of_shared, to_edges[kept] @ of_shared + of_kept])

    means = torch.stack([_means(member, labels, kept) for member in members], 1)
    shares = means.new_tensor(weights)
    mean = means @ shares
    root = torch.cat([root, (means - mean.unsqueeze(-1)) * shares.sqrt()], 1)
    count = len(labels)
    return labels, _Normal(mean[:count], root[:count]), _Normal(mean[count:], root[count:]), kept_std


def _own_labels(mean: PowerLawMean, name: str) -> list[Label]:
    count = len(mean.coefficients()[name].value)
    keys = [str(kind) for kind in mean.kinds] if name in ("kind_level", "shift") else range(count)
    return [(_LABELS[name], key) for key in keys]


def _joint_names(member: LaplaceMember) -> list[str]:
    return [name for name in member.linearisation.shared_effects if name in (*_LABELS, "carried.weights")]


def _maps(member: LaplaceMember) -> tuple[list[Label], Tensor, Tensor]:
    """The shared weights' labels; and their derivatives, and the edges' departures', in its joint coefficients."""
    mean = member.linearisation.power_law
    if isinstance(mean, CarriedMean):
        shared, departures = mean.carried.shared, mean.carried.departures
        return list(map(tuple, shared["labels"])), _tensor(shared["root"]), _tensor(departures["root"])
    labels = [label for name in _joint_names(member) for label in _own_labels(mean, name)]
    return labels, torch.eye(len(labels)).to(mean.level), mean.level.new_zeros(len(mean.deviation), len(labels))


def _means(member: LaplaceMember, labels: list[Label], kept: Tensor) -> Tensor:
    """Those of the labelled weights, and then of the kept edges' departures."""
    at = member.linearisation
    mean = at.power_law
    sizes = at.flow.fluxes.square() + 1e-300
    departures = mean.deviation + (at.edges.log_factors * sizes).sum(1) / sizes.sum(1)
    if isinstance(mean, CarriedMean):
        weights = mean.trends["carried"].weights
        shared, own = (
            _tensor(each["mean"]) + _tensor(each["root"]) @ weights
            for each in (mean.carried.shared, mean.carried.departures)
        )
        return torch.cat([shared, (departures + own)[kept]])
    value_of: dict[Label, float] = {}
    for name in _joint_names(member):
        value_of |= dict(zip(_own_labels(mean, name), at.coefficients[name].value.tolist(), strict=True))
    return torch.cat([departures.new_tensor([value_of.get(label, 0.0) for label in labels]), departures[kept]])


def _coefficient_roots(member: LaplaceMember, kept: Tensor) -> tuple[Tensor, Tensor]:
    """A root of the joint coefficients' and the kept deviations' covariance, and the deviations' std that it lacks."""
    names = _joint_names(member)
    found = _whitened(member, [*names, "deviation"], given=_BENDS)
    on_shared, shared_std = (torch.cat(part, -1) for part in zip(*(found[name] for name in names), strict=True))
    on_kept, kept_std = (part[..., kept] for part in found["deviation"])

    variances, directions = torch.linalg.eigh(_remaining(on_shared))
    stds = variances.clamp_min(_LEAST_STD**4).sqrt()
    regression = -on_kept.mT @ (on_shared @ directions / stds)
    root = torch.cat([directions * stds, regression])
    left = 1 - on_kept.square().sum(0) - regression.square().sum(1)
    if len(kept) <= _MOST_JOINT:
        variances, directions = torch.linalg.eigh(_remaining(on_kept) - regression @ regression.mT)
        of_kept = directions * variances.clamp_min(0).sqrt()
        root = torch.cat([root, torch.nn.functional.pad(of_kept, (0, 0, len(shared_std), 0))], 1)
        left = 0 * left
    root = torch.cat([shared_std, kept_std]).unsqueeze(-1) * root
    return root, (kept_std * left.clamp_min(0).sqrt()).clamp_min(_LEAST_STD)


def _remaining(whitened: Tensor) -> Tensor:
    """The posterior covariance of standard normal weights with these effects."""
    return torch.eye(whitened.shape[1]).to(whitened) - whitened.mT @ whitened


def _whitened(
    member: LaplaceMember, names: Collection[str], given: Collection[str]
) -> dict[str, tuple[Tensor, Tensor]]:
    """For each named coefficient: the ``readings x k`` effects of its standardised entries, and their prior stds.

    The effects are whitened by the readings' covariance when the coefficients that are ``given`` are known.
    """
    at = member.linearisation
    known = at.under(at.conditioned)
    known.coefficients |= {
        name: replace(each, std=0 * each.std) for name, each in at.coefficients.items() if name in given
    }
    factor = known.prior().factor(member.factor.noise)
    per_edge = [name for name, each in at.coefficients.items() if not each.shared]

    found = {}
    for name in names:
        coefficient = at.coefficients[name]
        if coefficient.shared:
            effects = at.shared_effects[name]
        else:
            feature = at.per_edge_features[..., per_edge.index(name), None]
            effects = at.data.stack((at.sensitivities * feature).permute(2, 1, 0))
        std = coefficient.std.expand_as(coefficient.value)
        found[name] = factor.whiten(effects * std), std
    return found


def _forms(member: LaplaceMember, fresh: PowerLawMean, places: Tensor) -> dict[str, tuple[Any, Any]]:
    """``Carried.forms``."""
    at = member.linearisation
    mean = at.power_law
    singly = _whitened(member, at.coefficients.keys() & {"log_exponent", "offset"}, given=_BENDS)
    stds = {name: std * (1 - each.square().sum(0)).clamp_min(0).sqrt() for name, (each, std) in singly.items()}
    bends = _whitened(member, at.coefficients.keys() & set(_BENDS), given=at.coefficients)
    stds |= {name: std * (1 + each.square().sum(0)).rsqrt() for name, (each, std) in bends.items()}

    forms = {}
    for name, std in stds.items():
        coefficient = at.coefficients[name]
        parts = coefficient.value, std.clamp_min(_LEAST_STD)
        if name == "own.weights":
            centre, std = parts
        elif coefficient.shared:
            centre, std = (_taken(part.view(len(mean.kinds), -1), _kind_places(mean, fresh)) for part in parts)
        else:
            centre, std = (_taken(part.unsqueeze(-1), places) for part in parts)
        forms[name] = as_array(centre), as_array(std.nan_to_num(1.0))
    return forms


def _kind_places(mean: PowerLawMean, fresh: PowerLawMean) -> Tensor:
    known = [str(kind) for kind in mean.kinds]
    return torch.tensor([known.index(str(kind)) if str(kind) in known else -1 for kind in fresh.kinds])


def _taken(rows: Tensor, places: Tensor) -> Tensor:
    """The rows at those places, flattened, with NaN for the place -1."""
    return torch.cat([rows, rows[:1] + torch.nan])[places].flatten()


def _state(mean: PowerLawMean, fresh: PowerLawMean) -> dict[str, Any]:
    """``Carried.state``: the learned prior scales, and where the shape and the levels are centred."""
    tensors = mean.state_dict()
    starts: tuple[str, ...] = (
        "raw_spread",
        "raw_shift_spread",
        "shape.raw_",
        "shape.sides",
        "shape.typical_drop",
        "by_level.raw_",
    )
    starts += ("by_level.centre", "by_level.width", "by_level.is_on", "own.start", "own.std", "own.reference")
    state = {key: value for key, value in tensors.items() if key.startswith(starts) and "_constraint" not in key}
    for key in tensors.keys() & fresh.state_dict().keys() & {"raw_kind_spread", "raw_excess"}:
        usual = getattr(fresh, key).detach()
        if len(tensors[key]) == len(mean.kinds) and len(usual) == len(fresh.kinds):
            carried = _taken(tensors[key].unsqueeze(-1), _kind_places(mean, fresh))
            state[key] = carried.where(carried.isfinite(), usual)
    state["log_pivot"] = _taken(mean.log_pivot.unsqueeze(-1), _kind_places(mean, fresh)).nan_to_num(0.0)
    return {key: value.double().tolist() for key, value in state.items()}


def _encodings(member: LaplaceMember) -> dict[str, Any]:
    """Those of the trends that its laws have, as plain tuples and lists."""
    mean = member.linearisation.power_law
    if isinstance(mean, CarriedMean):
        return {name: mean.carried.shared[name] for name in ("columns", "fields", "points")}
    layout = layout_of(member.problem.graph)
    columns = columns_of(layout, member.problem.choices.features) if "features" in mean.terms else []
    fields = fields_of(layout) if "space" in mean.terms else []
    trend = dict(mean.trends).get("features")
    points = trend.points.tolist() if isinstance(trend, trends.KernelTrend) else None
    return {"columns": list(map(tuple, columns)), "fields": list(map(tuple, fields)), "points": points}


def _kernel_of(member: LaplaceMember) -> Any:
    """Any kernel over the features, as a frozen copy on the CPU."""
    mean = member.linearisation.power_law
    kernel = mean.carried.kernel if isinstance(mean, CarriedMean) else member.problem.choices.feature_kernel
    return None if kernel is None else copy.deepcopy(kernel).cpu().requires_grad_(False)


def _design(
    labels: list[Label], layout: Layout, fresh: PowerLawMean, takes_absolute: bool, encodings: dict, kernel: Any
) -> Tensor:
    """``E x labels``: what each shared weight adds to the log conductances of a graph."""
    stated = torch.tensor(layout.laws.conductance_std).nan_to_num(0.0) * takes_absolute
    is_relative = torch.tensor(~(np.isfinite(layout.laws.conductance_std) & takes_absolute)).double()
    by_label: dict[Label, Tensor] = {("level", 0): is_relative}
    for place, kind in enumerate(fresh.kinds):
        by_label["kind", str(kind)] = is_relative * (fresh.kind == place)
        by_label["shift", str(kind)] = stated * (fresh.kind == place)

    columns = [Column(*each) for each in encodings["columns"]]
    bases = {"space": trends.field_bases(layout, [Field(*each) for each in encodings["fields"]])}
    if columns and kernel is not None:
        with devices.default(torch.device("cpu")):
            inputs = _tensor(encodings["points"]), trends.kernel_inputs(layout, columns)
            of_kernel = trends.nystrom_features(kernel, *inputs)
        bases["features"] = [of_kernel.to(stated.device)]
    else:
        bases["features"] = trends.column_bases(layout, columns)
    for name, parts in bases.items():
        functions = (function for part in parts for function in (trends.trend_units(layout) * part).mT)
        by_label |= {(name, number): function for number, function in enumerate(functions)}
    return torch.stack([by_label.get(label, 0 * stated) for label in labels], 1)


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
