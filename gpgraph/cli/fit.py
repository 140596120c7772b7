"""``gpgraph fit``."""

from pathlib import Path
from typing import Any

from gpgraph.io.folder import read_folder
from gpgraph.io.summary import summary
from gpgraph.models.fitting import fit
from gpgraph.utils.files import check_writable


def run(
    data: Path,
    graph: Path | None,
    output: Path,
    method: str,
    terms: list[str] | None,
    features: list[str] | None,
    device: str,
    quiet: bool,
    units: str | None,
    **reading: Any,
) -> None:
    check_writable(output)
    train = read_folder(data, graph, units=units or "file", **reading)
    print("\n".join(summary(train)), flush=True)
    options: dict[str, Any] = {} if terms is None else {"terms": terms}
    model = fit(train, method=method, features=features, device=device, progress=not quiet, **options)
    model.save(output)
    print(f"Fitted {len(train.graph.edges)} edges to {len(model.sensors)} sensors and {len(train)} snapshots.")
    if model.terms:
        print(f"Further terms: {', '.join(model.terms)}.")
    print(f"Wrote {output}")
