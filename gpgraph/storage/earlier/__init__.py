"""The forms that earlier releases gave to graphs and laws, as subclasses. A stored model predicts as it did."""

from gpgraph.inference.base import Inference
from gpgraph.storage.earlier.steady import Format1Steady, Format3Steady, Format4Steady
from gpgraph.storage.earlier.time_series import Format2Series, Format3Series, Format4Series
from gpgraph.storage.migration import State

_STEADY: dict[int, type[Inference]] = {1: Format1Steady, 3: Format3Steady, 4: Format4Steady}
_IN_TIME: dict[int, type[Inference]] = {2: Format2Series, 3: Format3Series, 4: Format4Series}


def form_of(state: State) -> type[Inference] | None:
    """The class that a state needs, or None for that of the present form."""
    return (_IN_TIME if "impedance/values" in state.tensors else _STEADY).get(state.fitted_format)
