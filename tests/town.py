"""A small water network, and a log of it."""

import ctypes

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.io.epanet.engine import opened

TOWN = """[TITLE]
Hill village ; a comment that must stay
[JUNCTIONS]
A 5 0
B 9 6 daily ;the school
C 4 3 daily
[RESERVOIRS]
Well 15
[TANKS]
Top 45 2 0 5 20 0
[PIPES]
AB A B 600 200 110 0 Open
BC B C 500 150 110 0 Open
CA C A 700 150 110
BT B Top 300 200 110 0 Open
[PUMPS]
Lift Well A HEAD one
[CURVES]
one 15 38
[PATTERNS]
daily 0.5 0.7 1.2 1.6 1.3 0.7
[TIMES]
Duration 24:00
Pattern Timestep 4:00
[OPTIONS]
Units LPS
[END]
"""
HOURS = np.arange(12)
LOG = pd.DataFrame(
    {"Top": 2 + HOURS / 20, "B": 38.5 + HOURS / 10, "C": 43.25 - HOURS / 20, "AB": 12.5 + HOURS / 4},
    pd.date_range("2026-06-01", periods=12, freq="h", name="time"),
)
KINDS = {"Top": "level", "B": "pressure", "C": "pressure", "AB": "flow"}
HEADS, DEMANDS = LOG[["Top", "B", "C"]] + [45, 9, 4], 6 * np.repeat([0.5, 0.7, 1.2], 4)


def long(log=LOG):
    table = log.melt(var_name="name", ignore_index=False).sort_index(kind="stable").reset_index()
    return table.assign(kind=table.name.map(KINDS))[["time", "kind", "name", "value"]]


def assert_clean(snapshots, gaps=(), atol=1e-3):
    """That they are the log's."""
    heads = HEADS.copy()
    for row, name in gaps:
        heads.iloc[row, heads.columns.get_loc(name)] = np.nan
    np.testing.assert_allclose(snapshots.potentials[heads.columns], heads, atol=atol)
    np.testing.assert_allclose(snapshots.fluxes.AB, LOG.AB, atol=atol)
    np.testing.assert_allclose(-snapshots.sources.B, DEMANDS)


def epanets_run(text, hours, roughness=None, encoding="utf-8", step=3600):
    """Heads, flows, and whether each link is open, ``step`` seconds apart, from EPANET's run, in the file's units.

    ``roughness`` gives a factor for each pipe in turn.
    """
    with opened(text, encoding) as project:
        nodes, links = (
            {project(f"get{what}id", at, gives="s"): at for at in project.each(code)}
            for what, code in (("node", 0), ("link", 2))
        )
        for at in (at for at in links.values() if roughness and project("getlinktype", at, gives="i") < 2):
            project("setlinkvalue", at, 2, project("getlinkvalue", at, 2, gives="d") * float(roughness()))
        for code, seconds in {0: 3600 * (hours - 1), 5: step, 6: 0}.items():
            project("settimeparam", code, ctypes.c_long(seconds))
        project("setoption", 14, 10.0)  # go on where that accuracy cannot be met
        project("setoption", 0, 200.0), project("setoption", 1, 1e-7), project("openH"), project("initH", 0)
        wanted, rows, goes_on = (("node", nodes, 10), ("link", links, 8), ("link", links, 11)), {}, True
        while goes_on:
            if (seconds := project("runH", gives="l")) % step == 0:
                rows[seconds / 3600 if step % 3600 else seconds // 3600] = [
                    {name: project(f"get{what}value", at, code, gives="d") for name, at in places.items()}
                    for what, places, code in wanted
                ]
            goes_on = project("nextH", gives="l") > 0
    return [pd.DataFrame([row[part] for row in rows.values()], pd.Index(rows, name="hours")) for part in range(3)]


def readings_of(run, graph, gauges, meters, switched=()):
    """A wide table of such a run, with the heads of the tanks."""
    heads, flows, status = run
    tanks = graph.to_tables()[1].query("kind == 'tank'").vertex
    parts = {
        "head": heads[[*tanks, *gauges]],
        "flow": flows[list(meters)],
        "status": status[list(switched)].clip(upper=1),
    }
    return pd.concat([table.add_suffix(f" {kind}") for kind, table in parts.items()], axis=1)


def crossing(link, extra="", heads=(75, 30), draw=3):
    """Two reservoirs, and between the junctions ``west`` and ``east`` the link ``x``, given with its section."""
    section, _, rest = link.partition(" ")
    return f"""[JUNCTIONS]
west 2 0
east 8 {draw}
[RESERVOIRS]
Lake {heads[0]}
Pond {heads[1]}
[PIPES]
feed Lake west 700 250 120
spill east Pond 900 200 120
[{section}]
x west east {rest}
[OPTIONS]
Units LPS
{extra}
[END]
"""


def unfitted(rows):
    """What the file's own laws give under the conditions of these snapshots."""
    conditions = rows.without_readings()
    return gpgraph.ConservedGraphGP.from_snapshots(conditions).predict(conditions)


def read_log(folder, text, log):
    """The snapshots of a wide table on the network of this text."""
    (folder / "net.inp").write_text(text)
    log.to_csv(folder / "log.csv")
    return gpgraph.read_folder(folder / "log.csv", folder / "net.inp")
