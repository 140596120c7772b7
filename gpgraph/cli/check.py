"""``gpgraph check``."""

import itertools
from pathlib import Path
from typing import Any

from gpgraph.exceptions import InputError
from gpgraph.io import account
from gpgraph.io.folder import read_with_layout
from gpgraph.io.logs.layout import FileLayout
from gpgraph.io.logs.layout_file import as_text
from gpgraph.io.logs.source import Source
from gpgraph.io.summary import summary
from gpgraph.plots.logs import readings
from gpgraph.plots.saving import check_picture_path, save
from gpgraph.utils.files import check_writable, replacing


def run(data: Path, graph: Path | None, output: Path | None, plot: Path, units: str | None, **reading: Any) -> None:
    check_picture_path(plot)
    check_writable(output or Path("layout"))
    taken = FileLayout()
    try:
        snapshots = read_with_layout(data, graph, taken, units=units or "file", **reading)
    except InputError:
        if taken.tables:
            print(f"Wrote {_write(taken, output)}, as far as the reading got. Edit it, and pass it with --layout.")
        raise
    source = Source(data, taken.options.get("encoding"))
    others = [
        file
        for file in source.other_files()
        if file != (graph or source.epanet_file() or source.vessel_file()) and file.name != "case.json"
    ]
    table = account.sensor_table(snapshots, taken).to_string(index=False, float_format="{:.4g}".format)
    print("\n".join([*summary(snapshots), "", table, "", *account.unused(snapshots, taken, others)]))
    save(readings(account.sensor_series(snapshots, taken)), plot)
    print(f"Wrote {plot}")
    print(f"Wrote {_write(taken, output)}. If anything above is wrong, edit it, and pass it with --layout.")


def _write(layout: FileLayout, output: Path | None) -> Path:
    """Unasked, it replaces no file, which may hold the user's edits."""
    content = as_text(layout).encode()
    names = (Path(f"gpgraph-layout{f'-{count}' * (count > 1)}.toml") for count in itertools.count(1))
    output = output or next(path for path in names if not path.exists() or path.read_bytes() == content)
    with replacing(output) as temporary:
        temporary.write_bytes(content)
    return output
