"""The names under which a model's tensors are saved. They say what a tensor is, and not which module holds it."""

from collections.abc import Iterable, Mapping

from torch import Tensor

# The start of a state dict's key, in this or any earlier release, and the start of the saved name. The longest that
# fits counts. To move a module or a single tensor, add a row with its new key and its old name; never change a name.
_NAMES = {
    "": "data/",
    "likelihood.": "noise/",
    "edges.": "latent/",
    "edges.likelihood.": "nugget/",
    "edges.covar_module.": "kernel/",
    "edges.mean_module.": "law/",
    "edges.mean_module.power_law.": "law/",
    "edges.mean_module.stock.": "mean/",
    "inference.": "search/",
    "inference.errors.": "errors/",
    "inference.rivals.log_weights": "search/log_weights",
    "inference.impedance.": "impedance/",
    "inference.latent.": "slow/",
    "inference.slow.": "slow/",
}
# A tensor that the members of the posterior each have is saved as all of theirs, under its own name after this start.
_RIVALS = "inference.rivals."
_SAVED_RIVALS = "rivals/"
# Words in the names of tensors before format 5, and what they are now.
_WORDS = {"lasting": "systematic", "passing": "random", "noise_floor": "tempering", "leaders": "representatives"}


def saved(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {saved_name(key): value for key, value in state.items()}


def keyed(state: Mapping[str, Tensor], keys: Iterable[str]) -> dict[str, Tensor]:
    """The inverse, for a model with these keys. Of several for one name, the last counts."""
    key_of = {saved_name(key): key for key in keys}
    key_of |= {_SAVED_RIVALS + name: _RIVALS + key for name, key in key_of.items()}
    return {key_of.get(name, name): value for name, value in state.items()}


def saved_name(key: str) -> str:
    start = max(filter(key.startswith, _NAMES), key=len)
    if key.startswith(_RIVALS) and key != start:
        return _SAVED_RIVALS + saved_name(key.removeprefix(_RIVALS))
    return in_present_words(key if "/" in key else _NAMES[start] + key.removeprefix(start))


def in_present_words(name: str) -> str:
    for earlier, present in _WORDS.items():
        name = name.replace(earlier, present)
    return name
