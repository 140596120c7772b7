"""Hydrant tests and fires: a flow at a junction in a few rows, on top of its usual demand."""

from typing import Any

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.patterns import scheduled
from gpgraph.io.text.notices import notice

_ALIKE = 1.5  # a factor within which a reading may be the junction's own demand
# relative standard deviations
_METER_STD = 0.03
_USUAL_STD = 0.2


def taken_out(found: dict[str, pd.DataFrame], known: dict[str, Any], local: pd.Index, flow: float) -> pd.DataFrame:
    """Remove the hydrants' flows from the tables, and return them with 0 in the other rows.

    They include a demand that is given in at most half of the rows, and is unlike the file's. ``flow`` is their unit.
    """
    flows = found.pop("hydrant_flows", pd.DataFrame(index=next(iter(found.values())).index))
    demands = found.get("demands", flows.iloc[:, :0])
    few = demands.loc[:, (2 * demands.count() <= len(demands)) & (demands.max() > 0) & ~(demands.min() < 0)]
    few = few.drop(columns=flows.columns, errors="ignore")
    if len(few.columns):
        wanted = {name: known["demands"].get(name, [(0.0, None)]) for name in few}
        usual = scheduled(known, wanted, local).set_axis(few.index) / flow
        few = few.loc[:, ((few > _ALIKE * usual) | ((few > 0) & (few < usual / _ALIKE))).any()]
    if len(few.columns):
        notice(f"The demands at {listing(few)} are given in few rows, and are taken as flows on top of the file's.")
        found["demands"] = demands.drop(columns=few.columns)
        flows = pd.concat([flows, few], axis=1)

    misplaced = flows.columns[flows.columns.isin([*known["tanks"], *known["reservoirs"]]) | (flows.min() < 0)]
    if len(misplaced):
        raise InputError(f"The hydrant flows at {listing(misplaced)} must be at junctions, and not negative.")
    return flows.fillna(0.0)


def add(found: dict[str, pd.DataFrame], flows: pd.DataFrame) -> None:
    """Put the flows on top of the completed sources.

    They are measured, so their rows state an error, and the junction's learned factor does not multiply them.
    """
    if not len(flows.columns):
        return
    usual = found["sources"].reindex(columns=flows.columns, fill_value=0.0)
    stds = found.get("sources_std", flows.iloc[:, :0])
    stated = stds.reindex(columns=flows.columns)
    with_flows = np.hypot(_METER_STD * flows, stated.fillna(_USUAL_STD * usual)).where(flows > 0, stated)
    for name, table, columns in (("sources", found["sources"], usual - flows), ("sources_std", stds, with_flows)):
        found[name] = pd.concat([table.drop(columns=flows.columns, errors="ignore"), columns], axis=1)
