"""The map from boundary potentials to inflows, in NumPy and SciPy alone.

Each law is a cubic Hermite spline, and Newton's method with a line search finds the flow. Arrays have ``t`` rows of
conditions, ``E`` edges, ``K`` knots and ``b`` boundary vertices. The laws' ``t x m`` inputs are the drops
and then, if any law depends on its level, the levels.
"""

from __future__ import annotations

import ast
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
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
_FORMAT = 2  # of the saved file
LEVEL_KNOTS = 161  # they extend to three hundred times the reach of the trained levels
_MOST_DENSE = 150  # vertices; a larger network is solved with sparse matrices
_TOLERANCE = 1e-8  # on the change of any flux in a Newton step, relative to the largest flux
_MAX_STEPS = 100  # of Newton's method
_MAX_CUTS = 20  # of one step, by the line search
_DEEPEST_CUT = 0.1  # the least factor on a step's length in one cut


class TabulatedNetwork(NamedTuple):
    """A network with its laws as tables, in the user's units. The boundary vertices come first.

    Attributes:
        ends: ``2 x E``, the sources and the targets.
        lifts: ``E``, what is added to each drop: a pump's lift, and the model's corrections of the boundary.
        fine: ``E``. An edge's knots are drops with the lift, at this times the sinh of multiples of ``KNOT_SPACING``.
        fluxes: ``E x K``, at the knots.
        slopes: ``E x K``, their derivatives in the drop.
        typical: ``E`` conductances for a first guess.
        trained: ``2 x E``, the least and the greatest drop of the training, with the lift.
        sources: At the inner vertices.
        by_level: ``E x (2 + 2 LEVEL_KNOTS)``: the centre and the ``fine`` of the levels' knots, a factor on the flux at
            each, and its slopes. The trained levels are within ``fine`` of the centre. None if no law has a level.
    """

    ends: Array
    lifts: Array
    fine: Array
    fluxes: Array
    slopes: Array
    typical: Array
    trained: Array
    sources: Array
    by_level: Array | None = None


class PortResponse(NamedTuple):
    """What a surrogate gives for ``... x b`` boundary potentials.

    Attributes:
        inflows: ``... x b``: the net flux that enters at each boundary vertex.
        jacobian: ``... x b x b``: each inflow's derivative in each potential.
        outside: Whether most of the power is spent in edges whose drop or level is over a tenth beyond the training's.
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
        edge_count = len(network.fluxes)
        vertex_count = len(boundary) + len(network.sources)
        signs = np.repeat([1.0, -1.0], edge_count)
        edges = np.tile(np.arange(edge_count), 2)
        incidence = sp.csr_array((signs, (edges, network.ends.ravel())), shape=(edge_count, vertex_count))

        # From potentials to the laws' inputs, and from what each input adds to a flux to the vertices' outflows.
        parts = [incidence] if network.by_level is None else [incidence, abs(incidence) / 2]
        matrices = incidence, sp.vstack(parts, "csr"), sp.vstack([incidence] * len(parts), "csr")
        is_dense = vertex_count <= _MOST_DENSE
        self._incidence, self._to_inputs, self._to_outflows = (m.toarray() if is_dense else m for m in matrices)
        self._of_drop = _Splines(network.fine, network.fluxes, network.slopes)
        if network.by_level is not None:
            self._of_level = _Splines(network.by_level[:, 1], *np.hsplit(network.by_level[:, 2:], 2))

    def __getstate__(self) -> dict:
        return {"boundary": self.boundary, "_network": self._network}

    def __setstate__(self, state: dict) -> None:
        Surrogate.__init__(self, state["boundary"], state["_network"])

    @classmethod
    def join(cls, parts: Iterable[Surrogate], boundary: Sequence[Hashable]) -> Surrogate:
        """The surrogate of parts that meet where their boundaries have the same name: the mean of :func:`couple`.

        Args:
            parts: In the same units.
            boundary: The outer vertices. At the others, the parts' fluxes balance.
        """
        parts = list(parts)
        boundary = list(boundary)
        part_counts = Counter(name for part in parts for name in part.boundary)
        has_repeats = len(set(boundary)) < len(boundary)
        if not boundary or has_repeats or not set(boundary) <= set(part_counts):
            raise InputError(f"boundary must name some of {listing(part_counts)} once each, not {listing(boundary)}.")
        interface = [name for name in part_counts if name not in boundary]
        loose = [name for name in interface if part_counts[name] < 2]
        if loose:
            raise InputError(f"{listing(loose)} are on one part's boundary only, so they must be in boundary.")

        # The outer boundary is numbered first, then the interface, and then each part's inner vertices.
        position = {name: place for place, name in enumerate(boundary + interface)}
        vertex_count = len(position)
        networks = []
        for part in parts:
            network = part._network  # noqa: SLF001
            inner_count = len(network.sources)
            renumbered = np.r_[[position[name] for name in part.boundary], vertex_count + np.arange(inner_count)]
            networks.append(network._replace(ends=renumbered[network.ends]))
            vertex_count += inner_count
        whole = _concatenate(networks)

        adjacency = sp.coo_matrix((whole.typical + 1, whole.ends), (vertex_count, vertex_count))
        _, component = connected_components(adjacency, directed=False)
        floating = [name for name in interface if component[position[name]] not in component[: len(boundary)]]
        if floating:
            raise InputError(f"{listing(floating)} have no path to the boundary.")
        sources = np.r_[np.zeros(len(interface)), whole.sources]
        return cls(boundary, whole._replace(sources=sources))

    def __call__(self, potentials: ArrayLike) -> Array:
        """The inflows. It warns of conditions outside the training; :meth:`evaluate` flags them instead."""
        response = self.evaluate(potentials)
        if response.outside.any():
            warnings.warn("The surrogate is used outside its training.", DataWarning, stacklevel=2)
        return response.inflows

    def jacobian(self, potentials: ArrayLike) -> Array:
        """Each inflow's derivative in each potential."""
        return self.evaluate(potentials).jacobian

    def evaluate(self, potentials: ArrayLike) -> PortResponse:
        """The inflows, their Jacobian and the flags, from one solve."""
        given = self._checked(potentials)
        network = self._network
        at_boundary = self._incidence[:, : len(self.boundary)]
        imposed = given.reshape(-1, len(self.boundary))
        middle = imposed.mean(-1, keepdims=True)
        edge_count = len(network.lifts)
        inputs = (imposed - middle) @ self._to_inputs[:, : len(self.boundary)].T
        inputs[:, :edge_count] += network.lifts
        if network.by_level is not None:
            inputs[:, edge_count:] += middle - network.by_level[:, 0]

        # The first guess is the flow under linear laws with the typical conductances.
        typical = np.zeros_like(inputs)
        typical[:, :edge_count] = network.typical
        change, _ = self._newton_step(network.typical * inputs[:, :edge_count], typical)
        inputs += change

        fluxes, slopes = self._laws(inputs)
        for _ in range(_MAX_STEPS):
            change, supplied = self._newton_step(fluxes, slopes)
            flux_change = (slopes * change).reshape(len(change), -1, edge_count).sum(1)
            balanced = fluxes + flux_change  # these conserve flux, converged or not
            balanced_slopes = slopes
            converged = np.abs(flux_change).max(-1) <= _TOLERANCE * np.abs(balanced).max(-1) + self._least_flux
            if converged.all():
                break
            inputs, fluxes, slopes = self._line_search(inputs, fluxes, change, supplied)
        else:
            message = f"The surrogate's flow did not converge in rows {listing(np.flatnonzero(~converged))}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        response = PortResponse(
            inflows=balanced @ at_boundary,
            jacobian=self._schur_complement(balanced_slopes),
            outside=self._is_outside(inputs, balanced),
            converged=converged,
        )
        batch = given.shape[:-1]
        return PortResponse(*(part.reshape(batch + part.shape[1:]) for part in response))

    def save(self, path: str | PathLike) -> None:
        """Write it as NumPy's ``.npz``, whole or not at all. Names must be text, numbers or tuples of them."""
        try:
            names = repr(self.boundary)
            ast.literal_eval(names)
        except (ValueError, SyntaxError) as error:
            raise InputError(f"The names {listing(self.boundary)} are not all text, numbers or tuples.") from error
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            tables = {name: table for name, table in self._network._asdict().items() if table is not None}
            np.savez_compressed(file, surrogate_format=_FORMAT, boundary=names, **tables)

    @classmethod
    def load(cls, path: str | PathLike) -> Surrogate:
        """Open what :meth:`save` wrote. No code in the file is run."""
        try:
            with Path(path).open("rb") as file, np.load(file) as saved:
                version = int(saved["surrogate_format"])
                if version <= _FORMAT:
                    network = TabulatedNetwork(**{key: saved[key] for key in TabulatedNetwork._fields if key in saved})
                    return cls(ast.literal_eval(str(saved["boundary"])), network)
        except (OSError, EOFError, BadZipFile, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} cannot be read as a saved surrogate: {error}") from error
        raise InputError(f"{path} has format {version}, which needs a newer gpgraph.")

    @property
    def _least_flux(self) -> float:
        """Below this, a change of flux is rounding."""
        return _TOLERANCE * float(self._network.typical @ self._network.fine)

    def _checked(self, potentials: ArrayLike) -> Array:
        """The potentials as a finite ``... x b`` array, in the order of the boundary."""
        names = getattr(potentials, "columns", getattr(potentials, "index", None))
        if names is not None and not callable(names):  # a table or a series, which is matched by name
            if set(names) != set(self.boundary):
                raise InputError(f"potentials must name {listing(self.boundary)}, not {listing(names)}.")
            order = [list(names).index(name) for name in self.boundary]
            potentials = np.asarray(potentials)[..., order]

        given = np.asarray(potentials, dtype=float)
        if given.shape[-1:] != (len(self.boundary),):
            raise InputError(f"potentials must end with one for each of {listing(self.boundary)}, not {given.shape}.")
        is_finite = np.isfinite(given).reshape(-1, len(self.boundary)).all(0)
        if not is_finite.all():
            absent = [name for name, is_given in zip(self.boundary, is_finite, strict=True) if not is_given]
            raise InputError(f"The potentials of {listing(absent)} are not all finite.")
        return given

    def _laws(self, inputs: Array) -> tuple[Array, Array]:
        """The ``t x E`` fluxes, and their ``t x m`` derivatives in their own inputs."""
        if self._network.by_level is None:
            return self._of_drop(inputs)
        drops, levels = np.hsplit(inputs, 2)
        fluxes, slopes = self._of_drop(drops)
        factors, tilts = self._of_level(levels)
        return fluxes * factors, np.hstack([slopes * factors, fluxes * tilts])

    def _newton_step(self, fluxes: Array, slopes: Array) -> tuple[Array, Array]:
        """Newton's ``t x m`` change of the inputs, and the work that the sources do along it in each row."""
        inner = slice(len(self.boundary), None)
        sources = self._network.sources
        imbalance = sources - fluxes @ self._incidence[:, inner]
        move = self._solve(slopes, imbalance[..., None])[..., 0]
        return move @ self._to_inputs[:, inner].T, move @ sources

    def _line_search(self, inputs: Array, fluxes: Array, change: Array, supplied: Array) -> tuple[Array, Array, Array]:
        """The inputs, fluxes and slopes after a Newton step, which is shortened where it overshoots.

        Rising laws of the drop make the flow minimise a convex energy. While a step ends far up the other side, the
        secant rule cuts it towards the zero of the energy's derivative.
        """
        of_drops = change[:, : fluxes.shape[1]]
        start_derivative = (fluxes * of_drops).sum(-1) - supplied
        length = np.ones(len(inputs))
        for _ in range(_MAX_CUTS):
            moved = inputs + length[:, None] * change
            fluxes, slopes = self._laws(moved)
            work = fluxes * of_drops
            end_derivative = work.sum(-1) - supplied
            is_descent = start_derivative < -_TOLERANCE * np.abs(work).sum(-1)
            overshot = is_descent & (end_derivative > -start_derivative / 4)
            if not overshot.any():
                break
            cut = start_derivative[overshot] / (start_derivative - end_derivative)[overshot]
            length[overshot] *= np.maximum(cut, _DEEPEST_CUT)
        return moved, fluxes, slopes

    def _solve(self, slopes: Array, loads: Array) -> Array:
        """The inner potentials under ``t x inner x k`` loads, for ``t x m`` slopes and with the boundary at 0."""
        to_inputs, to_outflows = (each[:, len(self.boundary) :] for each in (self._to_inputs, self._to_outflows))
        if isinstance(to_inputs, np.ndarray):
            return np.linalg.solve((to_outflows.T * slopes[:, None]) @ to_inputs, loads)
        if not to_inputs.shape[1]:
            return loads

        potentials = []
        for row, load in zip(slopes, loads, strict=True):
            laplacian = sp.csc_matrix((to_outflows.T * row) @ to_inputs)
            potentials.append(splu(laplacian, "MMD_AT_PLUS_A").solve(load))
        return np.stack(potentials)

    def _schur_complement(self, slopes: Array) -> Array:
        """The ``t x b x b`` Jacobian: the Laplacian of the slopes, with the inner vertices eliminated."""
        count = len(self.boundary)
        columns = _boundary_columns(self._to_outflows, slopes, self._to_inputs[:, :count])
        is_symmetric = self._network.by_level is None
        rows = columns if is_symmetric else _boundary_columns(self._to_inputs, slopes, self._to_outflows[:, :count])
        return columns[:, :count] - rows[:, count:].swapaxes(1, 2) @ self._solve(slopes, columns[:, count:])

    def _is_outside(self, inputs: Array, fluxes: Array) -> Array:
        """For each row, whether most of the power is spent in edges whose drop or level is beyond the training's."""
        drops, levels = np.hsplit(inputs, [fluxes.shape[1]])
        least, greatest = self._network.trained
        is_beyond = (drops < least) | (drops > greatest)
        if self._network.by_level is not None:
            is_beyond |= np.abs(levels) > self._network.by_level[:, 1]
        power = np.abs(fluxes * drops)
        return (power * is_beyond).sum(-1) > power.sum(-1) / 2


class _Splines:
    """Each edge's cubic Hermite spline, which goes on straight beyond its knots. See :class:`TabulatedNetwork`."""

    def __init__(self, fine: Array, values: Array, slopes: Array):
        edge_count, knot_count = values.shape
        self._fine = fine
        self._values = np.ascontiguousarray(values)
        self._slopes = np.ascontiguousarray(slopes)
        self._knots = knots(knot_count)
        self._rows = knot_count * np.arange(edge_count)  # where each edge starts in a flattened table

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The values and the slopes at ``t x E`` inputs."""
        knots = self._knots
        relative = inputs / self._fine
        cell = np.clip(np.arcsinh(relative) / KNOT_SPACING + len(knots) // 2, 0, len(knots) - 2).astype(int)
        relative_width = knots[cell + 1] - knots[cell]
        width = relative_width * self._fine
        position = (relative - knots[cell]) / relative_width  # from 0 to 1 within the cell
        inside = np.clip(position, 0, 1)

        left = cell + self._rows
        left_value = self._values.take(left)
        left_slope = self._slopes.take(left)
        right_slope = self._slopes.take(left + 1)
        secant = (self._values.take(left + 1) - left_value) / width
        quadratic = 3 * secant - 2 * left_slope - right_slope
        cubic = left_slope + right_slope - 2 * secant

        slopes = left_slope + inside * (2 * quadratic + 3 * inside * cubic)
        rise_inside = inside * (left_slope + inside * (quadratic + inside * cubic))
        rise_beyond = (position - inside) * slopes
        return left_value + width * (rise_inside + rise_beyond), slopes


def knots(count: int) -> Array:
    """In units of ``fine``."""
    return np.sinh(KNOT_SPACING * (np.arange(count) - count // 2))


def _boundary_columns(left: Any, slopes: Array, right: Any) -> Array:
    """For each row of slopes, the transposed ``m x V`` left matrix times those, times the ``m x b`` right one."""
    if isinstance(left, np.ndarray):
        return (left.T * slopes[:, None]) @ right
    return np.stack([((left.T * row) @ right).toarray() for row in slopes])


def _concatenate(networks: list[TabulatedNetwork]) -> TabulatedNetwork:
    """One network of all their edges and sources."""
    fields = {}
    for name in TabulatedNetwork._fields[:-1]:
        axis = 1 if name in ("ends", "trained") else 0
        fields[name] = np.concatenate([getattr(network, name) for network in networks], axis)
    if all(network.by_level is None for network in networks):
        return TabulatedNetwork(**fields)

    neutral = np.r_[0.0, 1e100, np.ones(LEVEL_KNOTS), np.zeros(LEVEL_KNOTS)]
    tables = [np.tile(neutral, (len(each.fine), 1)) if each.by_level is None else each.by_level for each in networks]
    return TabulatedNetwork(**fields, by_level=np.concatenate(tables))
