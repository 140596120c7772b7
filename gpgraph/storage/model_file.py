"""The model file: a zip archive of one JSON header and NumPy arrays."""

import json
import math
import zipfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform

from gpgraph.data.arrays import tables_of
from gpgraph.data.graph import FlowGraph
from gpgraph.data.repeats import merged
from gpgraph.data.sites import Site
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.base import Inference
from gpgraph.inference.report import FitReport
from gpgraph.storage import codec, form, names
from gpgraph.storage.migration import FORMAT, check_format
from gpgraph.utils.files import locked, replacing
from gpgraph.utils.memory import memory_limit

_HEADER = "gpgraph.json"
_MAX_BYTES = 8 * 2**30
# opening holds several of everything
_COPIES = 4
_CPU = torch.device("cpu")
# at the level of compression that models have, even zeros pack by under 250
_SMALL = 2**24
_MOST_PACKED = 400


class SavedModel(NamedTuple):
    """A model's inference, and what it adds to that.

    Attributes:
        read: The sites that a fantasy reads, if they are not the ``outputs``.
        factor_edges: Those whose factors are the last columns of a point.
        input_transforms: BoTorch's, in their order.
    """

    inference: Inference
    outputs: list[Site]
    report: FitReport | None
    read: Sequence[Site] | None
    factor_edges: tuple[Hashable, ...]
    input_transforms: list[InputTransform]


def write(path: str | PathLike, model: SavedModel) -> None:
    problem = model.inference.problem
    content = form.graph_form(problem.graph) | form.inference_form(model.inference)
    state = content.pop("state")
    content |= _snapshots_form(problem.snapshots)
    content |= {name: getattr(model, name) for name in ("outputs", "read", "factor_edges", "input_transforms")}
    content["report"] = model.report and asdict(model.report)
    header = json.dumps({"format": FORMAT, "content": codec.encode(content)})
    with (
        replacing(Path(path)) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, header)
        for name, value in state.items():
            with archive.open(f"state/{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, value.numpy(force=True), allow_pickle=False)


def write_update(path: Path, model: SavedModel) -> None:
    """Write an updated model over the file that it came from, unless another update has reached that first."""
    own = model.inference.problem.snapshots
    with locked(path):
        if own is not None and path.exists():
            _check_nothing_is_lost(path, own)
        write(path, model)


def _check_nothing_is_lost(path: Path, own: Snapshots) -> None:
    with _opened(path) as (content, version, _):
        stored = _snapshots_from(content, form.graph_from(content, version))
    advice = "Load it again and repeat the update, or save under another name."
    if stored is None or (stored.graph.edges, stored.covariates.keys()) != (own.graph.edges, own.covariates.keys()):
        raise InputError(f"{path} holds another model than the one that was read from it. {advice}")
    lost = merged(own, stored).index[len(own) :]
    if len(lost):
        raise InputError(
            f"{path} has gained the snapshots {listing(lost)} since this model was read from it, and saving would "
            f"lose them. {advice}"
        )


def read(path: str | PathLike) -> SavedModel:
    with _opened(path) as (content, version, archive):
        entries = [entry for entry in archive.infolist() if entry.filename.startswith("state/")]
        arrays = {entry.filename[len("state/") : -len(".npy")]: _array(archive, entry) for entry in entries}
        state = names.saved({name: torch.tensor(values) for name, values in arrays.items()})
        graph = form.graph_from(content, version)
        inference = form.inference_from(content | {"state": state}, graph, _snapshots_from(content, graph))
        report = content["report"] and FitReport(**content["report"])
        later = content.get("read"), content.get("factor_edges", ()), content.get("input_transforms", [])
        return SavedModel(inference, content["outputs"], report, *later)


@contextmanager
def _opened(path: str | PathLike) -> Iterator[tuple[dict, int, zipfile.ZipFile]]:
    """The header's content, its format and the archive. Whatever fails in the block is blamed on the file too."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if _HEADER not in archive.namelist():
                raise InputError("it is an archive of something else")
            _check_sizes(archive.infolist())
            header = json.loads(archive.read(_HEADER))
            check_format(header["format"])
            yield codec.decode(header["content"]), header["format"], archive
    except InputError as error:
        raise InputError(f"{path} cannot be opened as a gpgraph model: {str(error).rstrip('.')}.") from error
    except Exception as error:  # damage can surface anywhere in unpacking and rebuilding
        raise InputError(f"{path} is not a gpgraph model, or is cut short or damaged ({error}).") from error


def _check_sizes(entries: list[zipfile.ZipInfo]) -> None:
    """By what the archive declares, beyond which zipfile unpacks nothing."""
    total = sum(entry.file_size for entry in entries)
    most = min(_MAX_BYTES, memory_limit(_CPU) // _COPIES)
    if total > most:
        raise InputError(f"it unpacks to {total / 2**30:.1f} GB, and the limit here is {most / 2**30:.1f} GB")
    for entry in entries:
        if entry.file_size > _SMALL + _MOST_PACKED * entry.compress_size:
            raise InputError(
                f"its member {entry.filename} unpacks to {entry.file_size >> 20} MB, far more than any model's would"
            )


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates what an array's own header asks for, so that must agree with the archive."""
    with archive.open(entry) as member:
        is_first = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise InputError(f"its member {entry.filename} claims more values than it holds")
        member.seek(0)
        return np.load(member, allow_pickle=False)


def _snapshots_form(snapshots: Snapshots | None) -> dict:
    if snapshots is None:
        return {"snapshots": None}
    arguments = {name: getattr(snapshots, name) for name in ("covariates", "times", "period", "start", "mean_flows")}
    arguments["runs"] = None if snapshots.runs is None else list(snapshots.runs)
    return {"snapshots": tables_of(snapshots) | arguments, "epoch": snapshots.epoch}


def _snapshots_from(content: dict, graph: FlowGraph) -> Snapshots | None:
    if content["snapshots"] is None:
        return None
    snapshots = Snapshots(graph, **content["snapshots"])
    snapshots.epoch = content.get("epoch")
    return snapshots
