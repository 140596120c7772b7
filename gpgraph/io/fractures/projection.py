"""From a map's coordinates to a plane, and to lengths on the ground."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from gpgraph.exceptions import InputError

LOCAL = "local"
_ELLIPSOID = Geod(ellps="WGS84")  # those of other datums differ by under 0.03%
_WIDEST_SURE = 1.0  # a narrower map, far from the origin, is in degrees
_WIDEST_LIKELY = 5.0  # a wider one is not: it would span 500 km
_FAR = 5  # widths of the map, from the origin
_TRUE_TO_SCALE = 0.01
_ADVICE = f"Give crs='EPSG:4326' for degrees, crs={LOCAL!r} for plain lengths, or the map's own CRS."


@dataclass(frozen=True)
class Plane:
    """Coordinates that are lengths as they stand."""

    def of(self, shapes: np.ndarray | shapely.Geometry) -> np.ndarray | shapely.Geometry:
        """The shapes in this plane, from the file's coordinates."""
        return shapely.transform(shapes, self.points_of)

    def points_of(self, points: np.ndarray) -> np.ndarray:
        return points

    def lengths(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Of straight steps between points of the plane."""
        return np.hypot(*(ends - starts).T)

    def table(self, points: np.ndarray) -> pd.DataFrame:
        """The columns that say where points of the plane are."""
        return pd.DataFrame(points, columns=["x", "y"])


@dataclass(frozen=True)
class _Degrees(Plane):
    """Metres east and north of a centre.

    GeoJSON's lines are straight in longitude and latitude, and a box is a box. Scaling each axis keeps both so, and
    keeps what meets what. Lengths are taken on the ellipsoid, since the scale is true only at the centre.
    """

    centre: np.ndarray
    metres: np.ndarray  # in a degree of each axis

    def points_of(self, points: np.ndarray) -> np.ndarray:
        return _offsets(points, self.centre) * self.metres

    def lengths(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return _geodesics(self._degrees(starts), self._degrees(ends))

    def table(self, points: np.ndarray) -> pd.DataFrame:
        longitude, latitude = _offsets(self._degrees(points), np.zeros(2)).T
        return super().table(points).assign(longitude=longitude, latitude=latitude)

    def _degrees(self, points: np.ndarray) -> np.ndarray:
        return self.centre + points / self.metres


@dataclass(frozen=True)
class _Projected(Plane):
    """A projection's own coordinates, with lengths on the ellipsoid in its own unit."""

    to_degrees: Transformer
    unit: float  # in metres

    def lengths(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return _geodesics(_moved(starts, self.to_degrees), _moved(ends, self.to_degrees)) / self.unit


def named_crs(crs: object) -> CRS | None:
    """The user's ``crs``; None for plain lengths."""
    try:
        return None if crs == LOCAL else CRS.from_user_input(crs)
    except ProjError as error:
        raise InputError(f"There is no coordinate reference system {crs!r}. {_ADVICE}") from error


def unstated_crs(path: Path, points: np.ndarray, is_geojson: bool) -> CRS | None:
    """RFC 7946 has GeoJSON in degrees, but local coordinates are common too. Those begin near their origin."""
    if not _could_be_degrees(points):
        return None
    width = np.ptp(_offsets(points, points[0]), axis=0).max()
    distance = np.hypot(*points.T).min()
    if width > _WIDEST_LIKELY or distance <= _FAR * width:
        return None
    if is_geojson and width < _WIDEST_SURE:
        return CRS("OGC:CRS84")
    if is_geojson or width < distance / 100:
        raise InputError(f"{path} could be in degrees or in plain lengths, as at {points[0].tolist()}. {_ADVICE}")
    return None


def plane_for(path: Path, crs: CRS | None, points: np.ndarray) -> Plane:
    if crs is not None and crs.is_geographic:
        if not _could_be_degrees(points) or not np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1)):
            bounds = np.r_[points.min(0), points.max(0)].tolist()
            raise InputError(f"{path} should be in {crs.name}, but its bounds {bounds} are not degrees. {_ADVICE}")
        offsets = _offsets(points, points[0])
        centre = points[0] + (offsets.min(0) + offsets.max(0)) / 2
        step = 1e-4 * np.eye(2) * -np.copysign(1, centre)
        return _Degrees(centre, _geodesics(np.array([centre, centre]), centre + step) / 1e-4)
    if crs is not None and crs.is_projected:
        plane = _Projected(_transformer(path, crs, crs.geodetic_crs), crs.axis_info[0].unit_conversion_factor)
        starts = np.array([points.min(0), points.max(0)]).repeat(2, axis=0)
        scales = plane.lengths(starts, starts + np.tile(np.eye(2), (2, 1)))
        if np.isfinite(scales).all() and (abs(scales - 1) > _TRUE_TO_SCALE).any():  # as in web maps' Mercator
            return plane
    return Plane()


def reprojected(path: Path, outline: shapely.Geometry, own: CRS, wanted: CRS) -> shapely.Geometry:
    if own.equals(wanted, ignore_axis_order=True):
        return outline
    transformer = _transformer(path, own, wanted)
    moved = shapely.transform(outline, lambda points: _moved(points, transformer))
    if not np.isfinite(moved.bounds).all():
        raise InputError(f"{path} cannot be brought from {own.name} into the traces' {wanted.name}.")
    return moved


def _transformer(path: Path, source: CRS, target: CRS | None) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(f"{path}: its {source.name} cannot be converted ({error}). {_ADVICE}") from error


def _moved(points: np.ndarray, transformer: Transformer) -> np.ndarray:
    return np.column_stack(transformer.transform(*points.T.tolist()))


def _geodesics(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.array(_ELLIPSOID.inv(*starts.T.tolist(), *ends.T.tolist())[2])


def _could_be_degrees(points: np.ndarray) -> bool:
    return bool((points >= [-180, -90]).all() and (points <= [360, 90]).all())


def _offsets(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Degrees east and north of the centre, the short way round."""
    offsets = points - centre
    offsets[:, 0] -= 360 * np.round(offsets[:, 0] / 360)
    return offsets
