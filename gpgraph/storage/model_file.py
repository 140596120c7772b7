"""The model file: a zip archive of one JSON header and NumPy arrays."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.base.errors import InputError
from gpgraph.edges.choices import Choices
from gpgraph.edges.mean import PowerLawMean
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport
from gpgraph.inputs.arrays import tables_of
from gpgraph.inputs.graph import graph_of, layout_of
from gpgraph.inputs.known_laws import CURVE_COLUMNS, STATING_COLUMNS, STORAGE_COLUMNS
from gpgraph.inputs.layout import Layout
from gpgraph.inputs.sites import Site
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.runtime.memory import memory_limit
from gpgraph.storage import codec, names
from gpgraph.storage.atomic import replacing
from gpgraph.storage.migration import records_of

FORMAT = 4
_HEADER, _MAX_BYTES = "gpgraph.json", 8 * 2**30
_COPIES, _CPU = 4, torch.device("cpu")  # opening holds several of everything
_SMALL, _MOST_PACKED = 2**24, 400  # at the level of compression that models have, even zeros pack by under 250


class SavedModel(NamedTuple):
    problem: Problem
    method: str
    outputs: list[Site]
    report: FitReport | None
    state: Mapping[str, Tensor]


def write(path: str | PathLike, model: SavedModel) -> None:
    graph, choices, train = model.problem.graph, model.problem.choices, model.problem.snapshots
    content = {
        "graph": [*graph.to_tables(), graph.boundary],
        "epanet": layout_of(graph).epanet,
        "plain_columns": layout_of(graph).plain_columns,
        "snapshots": train
        and tables_of(train)
        | {name: getattr(train, name) for name in ("covariates", "times", "period", "start")}
        | {"runs": None if train.runs is None else list(train.runs)},
        "epoch": train and train.epoch,
        "options": {
            "covar_module": choices.kernel,
            "mean_module": None if isinstance(choices.mean, PowerLawMean) else choices.mean,
            "likelihood": choices.likelihood,
            "method": model.method,
            "edge_nuggets": choices.edge_nuggets,
        },
        "own_power_law": isinstance(choices.mean, PowerLawMean),
        "outputs": model.outputs,
        "report": model.report and asdict(model.report),
    }
    header = json.dumps({"format": FORMAT, "content": codec.encode(content)})
    with (
        replacing(Path(path)) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, header)
        for name, value in names.saved(model.state).items():
            with archive.open(f"state/{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, value.numpy(force=True), allow_pickle=False)


@contextmanager
def opened(path: str | PathLike) -> Iterator[SavedModel]:
    """Whatever fails in the block is blamed on the file too."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if _HEADER not in archive.namelist():
                raise InputError("it is an archive of something else")
            _check_sizes(archive.infolist())
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise InputError(
                    f"it has format {header['format']}, and this gpgraph reads up to {FORMAT}. Upgrade gpgraph"
                )
            entries = [entry for entry in archive.infolist() if entry.filename.startswith("state/")]
            arrays = {entry.filename[len("state/") : -len(".npy")]: _array(archive, entry) for entry in entries}
        state = {name: torch.tensor(values) for name, values in arrays.items()}
        yield _assemble(codec.decode(header["content"]), names.saved(state), header["format"])
    except InputError as error:
        raise InputError(f"{path} cannot be opened as a gpgraph model: {error}.") from error
    except Exception as error:  # damage can surface anywhere in unpacking and rebuilding
        raise InputError(f"{path} is not a gpgraph model, or is cut short or damaged ({error}).") from error


def _check_sizes(entries: list[zipfile.ZipInfo]) -> None:
    """By what the archive declares, beyond which zipfile unpacks nothing."""
    if (total := sum(entry.file_size for entry in entries)) > (most := min(_MAX_BYTES, memory_limit(_CPU) // _COPIES)):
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


def _assemble(content: dict, state: dict[str, Tensor], version: int) -> SavedModel:
    (edges, vertices, boundary), options = content["graph"], content["options"]
    # In earlier formats, columns that now state the laws were the user's own attributes.
    plain = content.get("plain_columns", STATING_COLUMNS) + STORAGE_COLUMNS * (version == 2)
    plain += CURVE_COLUMNS * (version in (2, 3))
    layout = Layout(edges, vertices, boundary, plain)
    graph, layout.epanet = graph_of(layout), content["epanet"] or {}
    mean = PowerLawMean(graph) if content["own_power_law"] else options["mean_module"]
    choices = Choices(options["covar_module"], mean, options["likelihood"], options["edge_nuggets"])
    choices.check(len(graph.edges))
    snapshots, report = content["snapshots"] and Snapshots(graph, **content["snapshots"]), content["report"]
    if snapshots:
        snapshots.epoch = content.get("epoch")
    problem = Problem.of(graph, records_of(state), choices, snapshots)
    return SavedModel(problem, options["method"], content["outputs"], report and FitReport(**report), state)
