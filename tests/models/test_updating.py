"""``update`` is a fit to all the rows."""

import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll

import gpgraph
from gpgraph.data.repeats import merged

pytestmark = pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")

DATA = gpgraph.datasets.lattice(3, law="turbulent", snapshots=30)
FIRST = DATA.observe(slice(10), noise=0.01)
LATER = DATA.observe(slice(10, 20), noise=0.01, seed=1)
ASKED = DATA.conditions(slice(20, None))


def with_fluxes(rows, fluxes):
    return gpgraph.Snapshots(DATA.graph, rows.potentials, fluxes)


def spiked(rows):
    fluxes = rows.fluxes.copy()
    fluxes.iloc[2, 1] *= 30
    return with_fluxes(rows, fluxes)


def fitted_with_frozen_noise(rows):
    model = gpgraph.ConservedGraphGP.from_snapshots(rows)
    model.likelihood.noise = 4e-4
    model.likelihood.requires_grad_(False)
    fit_gpytorch_mll(gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize(
    "options",
    [{}, {"terms": {"shape": 1}.keys(), "screen": False, "restarts": 0}, {"method": "recovery", "epochs": 5}],
    ids=["default", "chosen", "recovery"],
)
def test_an_update_is_the_fit_to_all_rows_with_the_same_options_also_after_saving(tmp_path, options):
    gpgraph.fit(FIRST, **options).save(tmp_path / "model")
    updated = gpgraph.load(tmp_path / "model").update(spiked(LATER))
    expected = gpgraph.fit(merged(FIRST, spiked(LATER)), **options)
    pd.testing.assert_frame_equal(updated.predict(ASKED).to_table(), expected.predict(ASKED).to_table())
    assert updated.set_aside.sum() == (0 if options else 1)


def test_rows_that_read_a_little_higher_do_not_bend_the_laws():
    result = gpgraph.fit(FIRST).update(with_fluxes(LATER, 1.05 * LATER.fluxes)).predict(ASKED)
    is_inside = (result.fluxes - DATA.fluxes[20:]).abs() <= 1.96 * result.fluxes_std
    assert is_inside.mean(axis=None) > 0.9
    assert result.fluxes_std.median(axis=None) < 0.3 * DATA.fluxes.abs().median(axis=None)


def test_a_frozen_parameter_outlasts_every_fresh_start():
    screened = fitted_with_frozen_noise(spiked(FIRST))
    assert screened.set_aside.sum() == 1
    for model in (screened, screened.update(LATER)):
        assert not model.likelihood.raw_noise.requires_grad
        torch.testing.assert_close(model.likelihood.noise, torch.full_like(model.likelihood.noise, 4e-4))


def test_an_error_that_only_the_new_rows_can_have_is_learned():
    gauged = DATA.observe(slice(10, 20), vertices=["v4"], noise=0.01)
    assert gpgraph.fit(FIRST).update(gauged).inference.errors.raw_datum.requires_grad
