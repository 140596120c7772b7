"""Writing tables, so that a spreadsheet shows names as text."""

import json
import re
from collections.abc import Collection, Hashable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import pandas as pd

from gpgraph.data.arrays import tables_of
from gpgraph.data.graph import layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import require_unique
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.naming import COVARIATE, KIND_WORDS, NOISE_TABLES, as_written
from gpgraph.io.logs.source import TEXT_SUFFIXES, is_note, table_name
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.grid import guarded
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.xlsx import write_xlsx
from gpgraph.utils.files import check_writable, replacing

_WORKSHEET_ROWS = 1_048_575
_WORKSHEET_COLUMNS = 16_384


@one_at_a_time
def write_folder(snapshots: Snapshots, path: str | PathLike) -> None:
    """Write the graph and the snapshots as CSV files that :func:`read_folder` reads. Names come back as text."""
    folder = Path(path)
    graph = snapshots.graph
    for what, names in (("vertices", graph.vertices), ("edges", graph.edges), ("snapshots", snapshots.index)):
        _require_writable(names, what)
    odd = [name for name in snapshots.covariates if not re.fullmatch(r"\w[\w .-]*", str(name))]
    if odd:
        raise InputError(f"The covariates {listing(odd)} cannot name a file.")
    series = tables_of(snapshots) | {f"{COVARIATE}{name}": table for name, table in snapshots.covariates.items()}
    if snapshots.times is not None:
        series["times"] = pd.DataFrame({"time": snapshots.times}, snapshots.index)
    if snapshots.runs is not None:
        _require_writable(set(snapshots.runs), "runs")
        series["times"]["run"] = list(map(str, snapshots.runs))
    tables = dict(zip(("edges", "vertices"), graph.to_tables(), strict=True))
    if not snapshots.settings.empty:  # in a log, an empty setting would hold the last one
        series["settings"] = snapshots.settings.fillna(layout_of(graph).usual_settings)
    for name, table in series.items():
        # An empty source is unknown, whereas an absent one is 0.
        if table.notna().any(axis=None) or (name == "sources" and not table.empty):
            tables[name] = (
                table.set_axis(list(map(as_written if name.startswith("differences") else str, table.columns)), axis=1)
                .rename_axis("snapshot")
                .reset_index(allow_duplicates=True)
            )

    folder.mkdir(parents=True, exist_ok=True)
    for file in folder.iterdir():
        name = table_name(file.stem)
        is_table = name in (*KIND_WORDS, *NOISE_TABLES, *tables, "times", "readings") or name.startswith(COVARIATE)
        if (
            is_table
            and file.suffix.lower() in (*TEXT_SUFFIXES, ".xlsx")
            and not (file.stem in tables and file.suffix == ".csv")
            and not is_note(file)
        ):
            raise InputError(f"{file} would be read back with these snapshots. Remove it, or choose another folder.")
    case = folder / "case.json"
    facts = read_json(case) if case.exists() else {}
    for name, value in (("period", snapshots.period), ("start", snapshots.start), ("mean_flows", snapshots.mean_flows)):
        facts[name] = {str(run): each for run, each in value.items()} if isinstance(value, Mapping) else value
    with ExitStack() as stack:  # every file is written before any is replaced
        for name, table in tables.items():
            _write_csv(table, stack.enter_context(replacing(folder / f"{name}.csv")))
        stack.enter_context(replacing(case)).write_text(json.dumps(facts), encoding="utf-8")


def _require_writable(names: Collection[Hashable], what: str) -> None:
    require_unique(map(str, names), f"As text, the {what}")
    odd = [name for name in names if re.search(r"^\Z|[\0\r\ud800-\udfff]", str(name))]
    if odd:
        raise InputError(f"The {what} {listing(odd)} are empty, or have a character that a CSV file cannot keep.")


def check_table_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"Cannot write {path}: a table's name must end in .csv or .xlsx.")
    check_writable(path)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write one table as CSV or xlsx, whole or not at all."""
    check_table_path(path)
    if path.suffix.lower() == ".xlsx" and (len(table) > _WORKSHEET_ROWS or table.shape[1] > _WORKSHEET_COLUMNS):
        size = f"{len(table)} rows of {table.shape[1]} columns"
        raise InputError(f"Cannot write {path}: a worksheet cannot hold {size}. Write CSV.")
    with replacing(path) as temporary:
        (_write_csv if path.suffix.lower() == ".csv" else write_xlsx)(table, temporary)


def _as_cell(value: object) -> object:
    return guarded(value) if isinstance(value, str) else value


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(columns=_as_cell)
    texts = list(table.columns)
    for place in (place for place, kind in enumerate(table.dtypes) if kind.kind not in "fiubmM"):
        table.isetitem(place, table.iloc[:, place].astype(object).map(_as_cell))
        texts.extend(table.iloc[:, place])
    # Excel takes a file without a byte-order mark to be in the local code page.
    is_ascii = all(str(text).isascii() for text in texts)
    table.to_csv(path, index=False, encoding="utf-8" if is_ascii else "utf-8-sig")
