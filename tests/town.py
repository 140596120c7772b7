"""A small water network, and a log of it."""

import numpy as np
import pandas as pd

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


def long(log=LOG):
    table = log.melt(var_name="name", ignore_index=False).sort_index(kind="stable").reset_index()
    return table.assign(kind=table.name.map(KINDS))[["time", "kind", "name", "value"]]
