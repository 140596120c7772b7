"""Readings that the network's file shows to be in another unit, or of another kind."""

import pytest
from town import HEADS, KINDS, LOG, TOWN, read_log

from gpgraph import DataWarning, InputError

WIDE = LOG.rename(columns=lambda name: f"{name} {KINDS[name]}")
UPLAND = TOWN.replace("A 5", "A 205").replace("B 9", "B 209").replace("C 4", "C 204")
UPLAND = UPLAND.replace("Top 45", "Top 245").replace("Well 15", "Well 215")


@pytest.mark.parametrize(
    ("changed", "said", "own_unit"),
    [
        ({f"{x} pressure": LOG[x] / 10.2 for x in "BC"}, "pressures at 'B', 'C' are .* in bar", "m"),
        ({f"{x} pressure": LOG[x] * 1.422 for x in "BC"}, "in psi", "m"),
        ({"C pressure": LOG.C * 9.8}, "pressures at 'C' are .* in kPa", "m"),
        ({"AB flow": LOG.AB * 3.6}, "flows in 'AB' are .* in m3/h", "L/s"),
        ({"AB flow": LOG.AB / 1000}, "in m3/s", "L/s"),
        ({"B demand": 6 * 15.85, "C demand": 3 * 15.85}, "demands are .* in gpm", "L/s"),
        ({"B demand": -6, "C demand": -3}, "demands are negative", "L/s"),
    ],
)
def test_a_wrong_unit_is_refused_unless_it_is_named(tmp_path, changed, said, own_unit):
    with pytest.raises(InputError, match=said):
        read_log(tmp_path, TOWN, WIDE.assign(**changed))
    with pytest.warns(DataWarning, match=said):
        read_log(tmp_path, TOWN, WIDE.assign(**changed).rename(columns={x: f"{x} ({own_unit})" for x in changed}))


@pytest.mark.parametrize(
    ("kind", "values", "said"),
    [
        ("pressure", HEADS + 200, "heads that were given as pressures"),
        ("head", LOG, "pressures that were given as heads"),
    ],
)
def test_the_wrong_kind_is_refused(tmp_path, kind, values, said):
    with pytest.raises(InputError, match=said):
        read_log(tmp_path, UPLAND, WIDE[["Top level"]].assign(**{f"{x} {kind} (m)": values[x] for x in "BC"}))


def test_a_file_that_is_far_off_is_read(tmp_path):
    with pytest.warns(DataWarning, match="times the network file's"):
        assert len(read_log(tmp_path, TOWN, WIDE.assign(**{f"{x} pressure": LOG[x] * 0.6 for x in "BC"}))) == len(WIDE)


def test_a_fire_is_read_without_a_word_on_units(tmp_path):
    assert (read_log(tmp_path, TOWN, WIDE.assign(**{"B demand": 40})).sources.B == -40).all()


def test_a_still_night_is_no_doubt(tmp_path):
    rows = read_log(
        tmp_path, TOWN.replace("daily 0.5", "daily 0.06"), WIDE[:3].assign(**{"B demand": 0.4, "C demand": 0.2})
    )
    assert rows.sources.B.tolist() == [-0.4] * 3
