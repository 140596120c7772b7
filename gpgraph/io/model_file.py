"""The model file: a zip archive of one JSON header and NumPy arrays."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import numpy as np
import torch

from gpgraph import migration
from gpgraph.edges.mean import PowerLawMean
from gpgraph.errors import InputError
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.known_laws import ABSOLUTE_COLUMNS
from gpgraph.inputs.records import Records
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io import codec
from gpgraph.io.atomic import replacing
from gpgraph.model import ConservedGraphGP
from gpgraph.report import FitReport

FORMAT = 2
_HEADER, _MAX_BYTES = "gpgraph.json", 8 * 2**30


def save(model: ConservedGraphGP, path: str | PathLike) -> None:
    if model._fantasies:
        raise InputError("A fantasy model cannot be saved.")
    graph, choices, train = model.graph, model._choices, model.snapshots
    if model.method == "recovery":
        model._law_posterior()  # brings the latent data up to date
    content = {
        "graph": [*graph.to_tables(), graph.boundary],
        "epanet": graph._epanet,
        "plain_columns": graph._plain_columns,
        "snapshots": train
        and train._tables() | {"covariates": train.covariates, "times": train.times, "period": train.period},
        "options": {
            "covar_module": choices.kernel,
            "mean_module": None if isinstance(choices.mean, PowerLawMean) else choices.mean,
            "likelihood": choices.likelihood,
            "method": model.method,
            "edge_input": model.edge_input,
            "edge_nuggets": choices.edge_nuggets,
        },
        "own_power_law": isinstance(choices.mean, PowerLawMean),
        "sensors": model.sensors,
        "outputs": model.outputs,
        "report": model.report and asdict(model.report),
    }
    header = json.dumps({"format": FORMAT, "content": codec.encode(content)})
    with (
        replacing(Path(path)) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, header)
        for name, value in model.state_dict().items():
            with archive.open(f"state/{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, value.numpy(force=True), allow_pickle=False)


def load(path: str | PathLike) -> ConservedGraphGP:
    """Open a model that :meth:`ConservedGraphGP.save` wrote. No code in the file is run."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if _HEADER not in archive.namelist():
                raise InputError("it is an archive of something else")
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise InputError(f"it unpacks to more than {_MAX_BYTES // 2**30} GB")
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise InputError(
                    f"it has format {header['format']}, and this gpgraph reads up to {FORMAT}. Upgrade gpgraph"
                )
            state = {
                name.removeprefix("state/").removesuffix(".npy"): torch.tensor(
                    np.load(archive.open(name), allow_pickle=False)
                )
                for name in archive.namelist()
                if name.startswith("state/")
            }
        return _assemble(codec.decode(header["content"]), state)
    except InputError as error:
        raise InputError(f"{path} cannot be opened as a gpgraph model: {error}.") from error
    except Exception as error:  # damage can surface anywhere in unpacking and rebuilding
        raise InputError(f"{path} is not a gpgraph model, or is cut short or damaged ({error}).") from error


def _assemble(content: dict, state: dict[str, torch.Tensor]) -> ConservedGraphGP:
    (edges, vertices, boundary), options = content["graph"], content["options"]
    # In format 1, the columns that now state the laws were the user's own attributes.
    graph = FlowGraph(edges, vertices, boundary, _plain_columns=content.get("plain_columns", ABSOLUTE_COLUMNS))
    graph._epanet = content["epanet"]
    if content["own_power_law"]:
        options["mean_module"] = PowerLawMean(graph)
    records = Records(**{name: migration.with_records(state)[name] for name in Records.names()})
    model = ConservedGraphGP(graph, records.train_X, records.train_Y, sensors=content["sensors"], **options)
    model.snapshots = content["snapshots"] and Snapshots(graph, **content["snapshots"])
    model._rebuild(records)
    model.load_state_dict(state)
    model.outputs, model.report = content["outputs"], content["report"] and FitReport(**content["report"])
    return model.eval()
