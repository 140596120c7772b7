"""The map from boundary potentials to inflows, in NumPy and SciPy alone."""

from __future__ import annotations

import ast
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gpgraph.exceptions import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.utils.files import replacing

Array = np.ndarray
KNOT_SPACING = 0.08  # in asinh of the drop, which interpolates a power law to about 1e-7
_FORMAT = 1
_MOST_DENSE = 150  # vertices
_TOLERANCE = 1e-8
_MAX_STEPS = 100
_MAX_CUTS = 20


class TabulatedNetwork(NamedTuple):
    """In the user's units. The boundary vertices come first.

    Attributes:
        ends: ``2 x E``, the sources and the targets.
        lifts: What is added to each drop: a pump's lift, and the model's corrections of the boundary.
        fine: An edge's knots are this times the sinh of multiples of the spacing, on both sides of that drop.
        fluxes: ``E x K``, at the knots.
        slopes: ``E x K``, their derivatives in the drop.
        typical: Conductances for a first guess.
        trained: ``2 x E``, the least and the greatest drop of the training, with the lift.
        sources: At the inner vertices.
    """

    ends: Array
    lifts: Array
    fine: Array
    fluxes: Array
    slopes: Array
    typical: Array
    trained: Array
    sources: Array


class PortResponse(NamedTuple):
    """For ``... x b`` potentials.

    Attributes:
        inflows: ``... x b``.
        jacobian: ``... x b x b``: each inflow's derivative in each potential.
        outside: Whether most of the power is spent in edges whose drop is over a tenth beyond those of the training.
        converged: Whether the flow inside was found. Flux is conserved either way.
    """

    inflows: Array
    jacobian: Array
    outside: Array
    converged: Array


class Surrogate:
    """The mean map from boundary potentials to inflows. Get one from :meth:`ConservedGraphGP.surrogate`.

    It takes one row of potentials or an array of rows. Using, pickling and loading it import no torch.

    Attributes:
        boundary: The vertices, in the order of the potentials and the inflows.
    """

    def __init__(self, boundary: Sequence[Hashable], network: TabulatedNetwork):
        self.boundary = list(boundary)
        self._network = network
        (edges, knots) = network.fluxes.shape
        vertices = len(boundary) + len(network.sources)
        places = np.tile(np.arange(edges), 2), network.ends.ravel()
        incidence = sp.csr_array((np.repeat([1.0, -1.0], edges), places), shape=(edges, vertices))
        self._incidence = incidence.toarray() if vertices <= _MOST_DENSE else incidence
        self._knots = np.sinh(KNOT_SPACING * (np.arange(knots) - knots // 2))
        self._rows = knots * np.arange(edges)

    @classmethod
    def join(cls, parts: Iterable[Surrogate], boundary: Sequence[Hashable]) -> Surrogate:
        """The surrogate of parts that meet where their boundaries have the same name: the mean of :func:`couple`.

        Args:
            parts: In the same units.
            boundary: The outer vertices. At the others, the parts' fluxes balance.
        """
        parts = list(parts)
        boundary = list(boundary)
        shares = Counter(name for part in parts for name in part.boundary)
        if len(set(boundary)) < max(len(boundary), 1) or not set(boundary) <= set(shares):
            raise InputError(f"boundary must name some of {listing(shares)} once each, not {listing(boundary)}.")
        interface = [name for name in shares if name not in boundary]
        loose = [name for name in interface if shares[name] < 2]
        if loose:
            raise InputError(f"{listing(loose)} are on one part's boundary only, so they must be in boundary.")
        position = {name: place for place, name in enumerate(boundary + interface)}
        networks = []
        count = len(position)
        for part in parts:
            own = part._network  # noqa: SLF001
            places = np.r_[[position[name] for name in part.boundary], count + np.arange(len(own.sources))]
            networks.append(own._replace(ends=places[own.ends]))
            count += len(own.sources)
        columns = zip(TabulatedNetwork._fields, *networks, strict=True)
        whole = TabulatedNetwork(*(np.concatenate(each, int(name in ("ends", "trained"))) for name, *each in columns))
        component = connected_components(sp.coo_matrix((whole.typical + 1, whole.ends), (count, count)), False)[1]
        floating = [name for name in interface if component[position[name]] not in component[: len(boundary)]]
        if floating:
            raise InputError(f"{listing(floating)} have no path to the boundary.")
        return cls(boundary, whole._replace(sources=np.r_[np.zeros(len(interface)), whole.sources]))

    def __call__(self, potentials: ArrayLike) -> Array:
        """The inflows. It warns of conditions outside the training; :meth:`evaluate` flags them instead."""
        found = self.evaluate(potentials)
        if found.outside.any():
            warnings.warn("The surrogate is used outside its training.", DataWarning, stacklevel=2)
        return found.inflows

    def jacobian(self, potentials: ArrayLike) -> Array:
        """Each inflow's derivative in each potential."""
        return self.evaluate(potentials).jacobian

    def evaluate(self, potentials: ArrayLike) -> PortResponse:
        """The inflows, their Jacobian and the flags, from one solve."""
        given = self._checked(potentials)
        network = self._network
        count = len(self.boundary)
        imposed = given.reshape(-1, count)
        drops = (imposed - imposed.mean(-1, keepdims=True)) @ self._incidence[:, :count].T + network.lifts
        drops += self._step(network.typical * drops, np.broadcast_to(network.typical, drops.shape))[0]
        fluxes, slopes = self._laws(drops)
        for _ in range(_MAX_STEPS):
            change, supplied = self._step(fluxes, slopes)
            balanced = fluxes + slopes * change
            tangent = slopes
            converged = np.abs(slopes * change).max(-1) <= _TOLERANCE * np.abs(balanced).max(-1) + self._least_flux
            if converged.all():
                break
            drops, fluxes, slopes = self._search(drops, change, (fluxes * change).sum(-1) - supplied, supplied)
        else:
            message = f"The surrogate's flow did not converge in rows {listing(np.flatnonzero(~converged))}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        power = np.abs(balanced * drops)
        is_beyond = (drops < network.trained[0]) | (drops > network.trained[1])
        outside = (power * is_beyond).sum(-1) > power.sum(-1) / 2
        parts = balanced @ self._incidence[:, :count], self._condensed(tangent), outside, converged
        return PortResponse(*(part.reshape(given.shape[:-1] + part.shape[1:]) for part in parts))

    def save(self, path: str | PathLike) -> None:
        """Write it as NumPy's ``.npz``, whole or not at all. Names must be text, numbers or tuples of them."""
        try:
            names = repr(self.boundary)
            ast.literal_eval(names)
        except (ValueError, SyntaxError) as error:
            raise InputError(f"The names {listing(self.boundary)} are not all text, numbers or tuples.") from error
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, surrogate_format=_FORMAT, boundary=names, **self._network._asdict())

    @classmethod
    def load(cls, path: str | PathLike) -> Surrogate:
        """Open what :meth:`save` wrote. No code in the file is run."""
        try:
            with Path(path).open("rb") as file, np.load(file) as saved:
                version = int(saved["surrogate_format"])
                if version <= _FORMAT:
                    network = TabulatedNetwork(*(saved[name] for name in TabulatedNetwork._fields))
                    return cls(ast.literal_eval(str(saved["boundary"])), network)
        except (OSError, EOFError, BadZipFile, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} cannot be read as a saved surrogate: {error}") from error
        raise InputError(f"{path} has format {version}, which needs a newer gpgraph.")

    @property
    def _least_flux(self) -> float:
        """Below this, a change is rounding."""
        return _TOLERANCE * float(self._network.typical @ self._network.fine)

    def _checked(self, potentials: ArrayLike) -> Array:
        names = getattr(potentials, "columns", getattr(potentials, "index", None))
        if names is not None and not callable(names):  # a table or a series, which is matched by name
            if set(names) != set(self.boundary):
                raise InputError(f"potentials must name {listing(self.boundary)}, not {listing(names)}.")
            potentials = np.asarray(potentials)[..., [list(names).index(name) for name in self.boundary]]
        given = np.asarray(potentials, dtype=float)
        if given.shape[-1:] != (len(self.boundary),):
            raise InputError(f"potentials must end with one for each of {listing(self.boundary)}, not {given.shape}.")
        is_finite = np.isfinite(given).reshape(-1, len(self.boundary)).all(0)
        if not is_finite.all():
            absent = [name for name, is_given in zip(self.boundary, is_finite, strict=True) if not is_given]
            raise InputError(f"The potentials of {listing(absent)} are not all finite.")
        return given

    def _laws(self, drops: Array) -> tuple[Array, Array]:
        """Cubics between the knots, and straight lines beyond them."""
        network = self._network
        knots = self._knots
        relative = drops / network.fine
        cell = np.clip(np.arcsinh(relative) / KNOT_SPACING + len(knots) // 2, 0, len(knots) - 2).astype(int)
        width = knots[cell + 1] - knots[cell]
        left = cell + self._rows
        free = (relative - knots[cell]) / width
        along = np.clip(free, 0, 1)
        width = width * network.fine
        start = network.fluxes.take(left)
        first = network.slopes.take(left)
        last = network.slopes.take(left + 1)
        secant = (network.fluxes.take(left + 1) - start) / width
        bend = 3 * secant - 2 * first - last
        twist = first + last - 2 * secant
        slopes = first + along * (2 * bend + 3 * along * twist)
        fluxes = start + width * (along * (first + along * (bend + along * twist)) + (free - along) * slopes)
        return fluxes, slopes

    def _step(self, fluxes: Array, slopes: Array) -> tuple[Array, Array]:
        """Newton's change of the drops, and the work that the sources do along it."""
        inner = self._incidence[:, len(self.boundary) :]
        sources = self._network.sources
        move = self._solve(slopes, (sources - fluxes @ inner)[..., None])[..., 0]
        return move @ inner.T, move @ sources

    def _search(self, drops: Array, change: Array, descent: Array, supplied: Array) -> tuple[Array, Array, Array]:
        """Rising laws make the flow minimise a convex energy. Cut a step while it ends far up the other side."""
        size = np.ones(len(drops))
        for _ in range(_MAX_CUTS):
            moved = drops + size[:, None] * change
            fluxes, slopes = self._laws(moved)
            climb = (fluxes * change).sum(-1) - supplied
            overshot = (climb > -descent / 4) & (descent < -_TOLERANCE * np.abs(fluxes * change).sum(-1))
            if not (overshot).any():
                break
            size[overshot] *= np.maximum(descent[overshot] / (descent - climb)[overshot], 0.1)
        return moved, fluxes, slopes

    def _solve(self, slopes: Array, loads: Array) -> Array:
        """The inner potentials under ``t x inner x k`` loads, with the boundary at 0."""
        inner = self._incidence[:, len(self.boundary) :]
        if isinstance(inner, np.ndarray):
            return np.linalg.solve((inner.T * slopes[:, None]) @ inner, loads)
        if not inner.shape[1]:
            return loads
        matrices = (sp.csc_matrix((inner.T * row) @ inner) for row in slopes)
        return np.stack([splu(each, "MMD_AT_PLUS_A").solve(load) for each, load in zip(matrices, loads, strict=True)])

    def _condensed(self, slopes: Array) -> Array:
        count = len(self.boundary)
        incidence = self._incidence
        if isinstance(incidence, np.ndarray):
            columns = (incidence.T * slopes[:, None]) @ incidence[:, :count]
        else:
            columns = np.stack([((incidence.T * row) @ incidence[:, :count]).toarray() for row in slopes])
        return columns[:, :count] - columns[:, count:].swapaxes(1, 2) @ self._solve(slopes, columns[:, count:])
