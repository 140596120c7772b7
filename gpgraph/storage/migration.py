"""The chain that brings a state and a graph from any earlier format to the present one, a step at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.records import Records
from gpgraph.exceptions import InputError
from gpgraph.laws.guesses import ANY_EXPONENTS, LEAST_KIND_SCALE

FORMAT = 5

# The columns of a graph's tables that each format began to read. Before it, they were the user's own attributes.
_NEW_COLUMNS = {
    2: [
        *("exponent", "conductance_std", "lift", "minor_loss"),
        *("regulates", "setting", "setting_std", "normal_speed", "one_way"),
        *("full_at", "empty_at", "emitter_conductance", "emitter_exponent", "emitter_at"),
        *("no_demand_at", "full_demand_at", "demand_exponent"),
    ],
    3: ["inertia", "capacity", "drain_potential", "drain_resistance", "fixed_potential"],
    4: ["loss_curve", "laminar_flux"],
    5: [
        "potential_exponent",
        "fully_open",
        "loss_coefficient",
        "emitter_one_way",
        "leak_conductance",
        "leak_expansion",
        "potential_exponent",
    ],
}


@dataclass
class State:
    """A model's tensors by their saved names.

    Attributes:
        tensors: Those that were stored, or that follow from them.
        neutral: For tensors that came later, the values with which they change nothing. A model takes those it has.
        is_whole: If not, a model keeps its own of any tensor that is in neither.
    """

    tensors: dict[str, Tensor]
    neutral: dict[str, float | tuple[float, ...]] = field(default_factory=dict)
    is_whole: bool = True

    @property
    def fitted_format(self) -> int:
        """The latest format whose form of the laws the model has."""
        return int(self.tensors.get("search/fitted_format", FORMAT))

    def records(self, default: Records | None = None) -> Records:
        """Its training data. If it has only some of them, the rest come from ``default``."""
        own = {name: self.tensors[f"data/{name}"] for name in Records.__annotations__ if f"data/{name}" in self.tensors}
        others = default.tensors() if default else {}
        if "train_X" in own:  # then what it lacks of the optional records, it does not have
            others = {name: value for name, value in others.items() if not hasattr(Records, name)}
        return Records(**others | own)

    def completed(self, fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """All tensors, given those of a new model of the same records."""
        if self.is_whole:
            return self.tensors
        found = {**fresh, **self.tensors}
        for name in self.neutral.keys() & fresh.keys():
            found[name] = fresh[name].new_tensor(self.neutral[name]).expand_as(fresh[name])
        for name in {"impedance/values", "impedance/centres", "search/own"} & fresh.keys():
            found[name] = pad(found[name], (0, len(fresh[name]) - len(found[name])))  # later weights come last
        return found


def check_format(version: int) -> None:
    if version > FORMAT:
        raise InputError(f"it has format {version}, and this gpgraph reads up to {FORMAT}. Upgrade gpgraph")


def later_columns(version: int) -> list[str]:
    """Those that state the laws now, and did not in this format."""
    return [name for since, names in _NEW_COLUMNS.items() if since > version for name in names]


def migrated(tensors: Mapping[str, Tensor]) -> State:
    state = State(dict(tensors))
    version = _format_of(tensors)
    check_format(version)
    for step in range(version, FORMAT):
        _STEPS[step](state)
    return state


def _format_of(tensors: Mapping[str, Tensor]) -> int:
    """Before format 5 a state dict did not say, so it is told by what each format added."""
    if "data/format" in tensors:
        return int(tensors["data/format"])
    if "data/dynamic_terms" not in tensors:  # a user's choice of some tensors
        return FORMAT
    if "data/train_X_std" not in tensors:
        return 1
    if len(tensors["data/dynamic_terms"]) < 6:
        return 2
    return 3 if "search/pull" in tensors or "kernel/on_log" not in tensors else 4


def _from_1_to_2(state: State) -> None:
    """Format 2 brought uncertain conditions and known physics."""
    tensors = state.tensors
    tensors["data/train_X_std"] = tensors["data/train_X"] + torch.nan
    for name in ("law/spread_prior.loc", "law/spread_prior.scale"):  # it became a gamma prior
        tensors.pop(name, None)
    if "search/pull" in tensors:
        tensors["search/nowcasts_linearly"] = torch.tensor(True)
    state.neutral |= {
        "errors/is_learned": False,
        "search/least_scale": 0.0,
        "search/noise_factors": 1.0,
        "kernel/covariate_weights": 0.0,
        "law/exponent_bounds": ANY_EXPONENTS,
        "law/kind_std": 1e-30,
        "law/raw_kind_spread": math.log(1 - LEAST_KIND_SCALE),
        **dict.fromkeys(["law/known_exponent", "law/guess_std"], torch.nan),
        **dict.fromkeys(["law/log_drop_unit", "law/minor_loss", "law/far", "law/shift", "law/kind_level"], 0.0),
    }


def _from_2_to_3(state: State) -> None:
    """Format 3 brought storage, and parted a time series' lasting weights from those of its run."""
    tensors = state.tensors
    terms = tensors["data/dynamic_terms"]
    tensors["data/dynamic_terms"] = pad(terms, (0, 6 - len(terms)))
    if "impedance/values" in tensors:
        edges = tensors["data/edge_ends"].shape[1]  # the last values are the run's kicks, one for each edge
        tensors["search/own"] = tensors["impedance/values"][-edges:]
        for name in ("impedance/values", "impedance/centres"):
            tensors[name] = tensors[name][:-edges]
        del tensors["impedance/log_guess"], tensors["impedance/unguessed"]


def _from_3_to_4(state: State) -> None:
    """Format 4 let the edges' GPs act on the logarithm of the law, and damped the steps."""
    if "search/pull" in state.tensors:
        state.tensors["search/damping"] = state.tensors.pop("search/pull").reciprocal()
    state.neutral |= {"kernel/on_log": False, "latent/log_factors": 0.0}
    state.is_whole = False


def _from_4_to_5(state: State) -> None:
    """Format 5 states its number, and that of the form of its laws if it is an earlier one."""
    tensors = state.tensors
    terms = tensors["data/dynamic_terms"]
    times = tensors["data/times"]
    covariates = tensors["data/edge_states"].shape[-1] - 1
    has_cubics = covariates > 0 and "data/is_positive" not in tensors
    nowcasts_linearly = tensors.pop("search/nowcasts_linearly", False)
    if terms.any():  # the sixth flag told the time series of format 3 and later
        fitted_format = 2 if not terms[5] else 3 if "data/runs" not in tensors else 4
    elif "search/damping" in tensors:
        fitted_format = 1 if nowcasts_linearly else 3 if has_cubics or _adds_passive_residuals(tensors) else 4
    else:  # the paper's method
        fitted_format = None
    if fitted_format is not None:
        tensors["search/fitted_format"] = torch.tensor(fitted_format)
    if has_cubics:
        tensors["data/is_positive"] = terms.new_zeros(covariates)
    if len(times) and "data/runs" not in tensors:
        tensors["data/runs"] = pad(tensors["data/period"].expand(len(times), 1), (2, 0))
    if "data/runs" in tensors:  # no flow was a mean
        tensors["data/runs"] = pad(tensors["data/runs"], (0, 1))
    for name in ("search/damping", "search/gain", "search/lag"):  # the optimiser's state is no part of a model
        tensors.pop(name, None)
    tensors["data/dynamic_terms"] = pad(terms[:5], (0, 2))  # no run followed its columns or its place
    tensors["data/scales"] = pad(tensors["data/scales"], (0, 1))  # no law depended on its level
    tensors["data/format"] = torch.tensor(5)
    _add_neutral_tensors(tensors)


def _add_neutral_tensors(tensors: dict[str, Tensor]) -> None:
    """A fit had one member, in which only edges could be far off, and a sensor's readings all had one noise."""
    tensors["search/log_weights"] = tensors["data/scales"].new_zeros(1)
    if "search/noise_factors" in tensors:
        tensors |= {f"search/{name}": tensors["data/scales"].new_zeros(()) for name in ("of_reading", "cutoff")}
    if "law/log_exponent" in tensors:
        tensors["law/usual_smoothing"] = tensors["data/scales"].new_tensor(1e-8)
        tensors["law/log_pivot"] = torch.zeros_like(tensors["law/log_exponent"])
        tensors["law/is_shifted"] = torch.zeros_like(tensors["law/log_exponent"], dtype=torch.bool)
    if "errors/datums" in tensors:
        tensors["errors/large_datums"] = torch.zeros_like(tensors["errors/datums"])
        tensors["errors/has_large_datum"] = torch.zeros_like(tensors["errors/datums"][:, 0], dtype=torch.bool)


def _adds_passive_residuals(tensors: Mapping[str, Tensor]) -> bool:
    """Whether steady laws of the drop add a passive edge's GP to its flux, which no fit has done since format 4."""
    if not tensors["data/scales"][2].isnan():
        return False
    return not (tensors["law/active"].all() or tensors.get("kernel/on_log", torch.tensor(False)).any())


_STEPS: dict[int, Callable[[State], None]] = {1: _from_1_to_2, 2: _from_2_to_3, 3: _from_3_to_4, 4: _from_4_to_5}
