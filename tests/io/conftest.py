import pandas as pd
import pytest
from town import TOWN

import gpgraph


@pytest.fixture
def read(tmp_path):
    """Write tables, or texts, by file name. Returns the snapshots; ``said`` is a pattern that a warning must match."""

    def reading(files, said=None, network=TOWN, **options):
        (tmp_path / "town.inp").write_text(network)
        for name, table in (files if isinstance(files, dict) else {"readings.csv": files}).items():
            text = table if isinstance(table, str) else table.to_csv(index=bool(table.index.name))
            (tmp_path / name).write_text(text, encoding="utf-8")
        if said is None:
            return gpgraph.read_folder(tmp_path, **options)
        with pytest.warns(gpgraph.DataWarning) as heard:
            found = gpgraph.read_folder(tmp_path, **options)
        messages = [str(each.message) for each in heard]
        assert pd.Series(messages).str.contains(said).any(), messages
        return found

    return reading
