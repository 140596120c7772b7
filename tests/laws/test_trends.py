"""Conductances that go with the edges' columns, or with their place."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from helpers import error_of, pipe_grid, share_inside

import gpgraph
from gpgraph import DataWarning, FlowGraph, InputError
from gpgraph.data import features
from gpgraph.data.graph import layout_of

OF_COLUMNS = pipe_grid(0)
OF_PLACE = pipe_grid(1, by_columns=0.0, by_place=1.0)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(OF_COLUMNS.train())


def hidden_error(model, grid):
    return error_of(model.predict(grid.test(model.graph)).fluxes, grid.true_fluxes)


def test_columns_lower_the_hidden_error_and_the_bands_hold():
    ratios, inside = [], []
    for grid in map(pipe_grid, range(4)):
        model = gpgraph.fit(grid.train())
        result = model.predict(grid.test())
        assert "features" in model.terms
        ratios.append(hidden_error(model, grid) / hidden_error(gpgraph.fit(grid.train(), terms=[]), grid))
        inside.append(share_inside(result.fluxes, result.fluxes_std, grid.true_fluxes))
    assert np.median(ratios) < 0.5
    assert 0.88 < np.mean(inside) < 0.995


def test_a_field_is_found_and_mapped():
    model = gpgraph.fit(OF_PLACE.train())
    assert model.terms == ("space",)
    assert np.corrcoef(np.log(model.diagnose().edges.by_place), OF_PLACE.log_conductance)[0, 1] > 0.9
    shown = gpgraph.plots.field(model.graph, model.diagnose()).collections[1].get_array()
    np.testing.assert_allclose(shown, model.diagnose().edges.by_place)
    assert hidden_error(model, OF_PLACE) < 0.7 * hidden_error(gpgraph.fit(OF_PLACE.train(), terms=[]), OF_PLACE)


def test_columns_and_places_that_tell_nothing_do_no_harm():
    ratios = []
    for grid in (pipe_grid(seed, by_columns=0.0, own=0.6) for seed in range(4)):
        named = grid.graph(label=[f"pipe {k}" for k in range(len(grid.edges))], number=range(len(grid.edges)))
        models = gpgraph.fit(grid.train(named)), gpgraph.fit(grid.train(), terms=[])
        ratios.append(np.divide(*(hidden_error(each, grid) for each in models)))
    assert np.mean(ratios) < 1.1


def test_diagnose_gives_each_columns_effect_with_an_interval_that_holds(model):
    diagnosis = model.diagnose()
    rows = diagnosis.features.query("column == 'diameter'")
    true = (rows.value.astype(float) / np.exp(np.log(OF_COLUMNS.edges.diameter).mean())) ** 2
    assert ((rows.low < true) & (true < rows.high)).mean() > 0.75
    assert (rows.high / rows.low).max() < 2 < true.max() / true.min()
    by_material = diagnosis.features.query("column == 'material'").set_index("value")
    assert by_material.high["iron"] < by_material.low["plastic"]
    assert "'diameter' multiplies" in str(diagnosis)
    assert gpgraph.plots.feature(diagnosis, "material").get_xlabel() == "material"
    with pytest.raises(InputError, match="do not follow the column 'colour'"):
        gpgraph.plots.feature(diagnosis, "colour")


@pytest.mark.parametrize("grid", [OF_COLUMNS, OF_PLACE], ids=["columns", "place"])
def test_units_typing_and_the_frame_of_the_map_do_not_matter(grid):
    turned = grid.vertices[["x", "y"]].to_numpy() @ np.array([[0.6, 0.8], [-0.8, 0.6]]) * 30 + 5e5
    typed = [f" {word.upper()}" if place % 2 else word for place, word in enumerate(grid.edges.material)]
    edges = grid.edges.assign(diameter=(grid.edges.diameter / 25.4).map(repr), material=typed)
    other = FlowGraph.from_tables(edges, grid.vertices.assign(x=turned[:, 0], y=turned[:, 1]))
    first, second = (gpgraph.fit(grid.train(graph)).predict(grid.test(graph)) for graph in (grid.graph(), other))
    np.testing.assert_allclose(first.fluxes, second.fluxes, atol=1e-5)
    np.testing.assert_allclose(first.fluxes_std, second.fluxes_std, rtol=1e-3)


def test_gaps_leave_the_rest_of_a_column_its_use():
    graph = OF_COLUMNS.graph(diameter=OF_COLUMNS.edges.diameter.mask(np.arange(len(OF_COLUMNS.edges)) % 8 == 0))
    with_gaps, without = gpgraph.fit(OF_COLUMNS.train(graph)), gpgraph.fit(OF_COLUMNS.train(), features=["material"])
    assert hidden_error(with_gaps, OF_COLUMNS) < 0.8 * hidden_error(without, OF_COLUMNS)
    assert set(without.diagnose().features.column) == {"material"}


def test_a_fields_basis_has_the_matern_covariance():
    layout = layout_of(OF_PLACE.graph())
    field = features.fields_of(layout)[0]
    points = torch.tensor(field.points)
    kernel = MaternKernel(1.5).double()
    kernel.lengthscale = field.lengthscale
    basis = field.basis(points.numpy())
    np.testing.assert_allclose(basis @ basis.T, kernel(points).to_dense().detach(), atol=1e-6)


def test_draws_files_and_single_edges_have_the_trends(model, tmp_path):
    new = OF_COLUMNS.test()
    result = model.predict(new)
    spread = model.sample(new, 40).fluxes.groupby(level=1).std()
    assert 0.7 < (spread / result.fluxes_std).median(axis=None) < 1.3
    model.save(tmp_path / "model.gpgraph")
    for twin in (gpgraph.load(tmp_path / "model.gpgraph"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.predict(new).fluxes_std, result.fluxes_std)
    single = model.edge("e9")(torch.tensor([[0.05]], dtype=torch.float64)).mean.item()
    assert single == pytest.approx(model.edge_law("e9", [0.05], level=None).flux.item(), rel=1e-3)


class Deep(Kernel):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
        self.base = RBFKernel()

    def forward(self, x1, x2, **params):
        return self.base.forward(self.net(x1), self.net(x2), **params)


@pytest.mark.parametrize("make", [lambda: RBFKernel(ard_num_dims=4), Deep], ids=["stock", "deep"])
def test_any_kernel_over_the_features_is_trained_and_carried(make):
    kernel = make()
    before = torch.nn.utils.parameters_to_vector(kernel.parameters()).clone()
    model = gpgraph.fit(OF_COLUMNS.train(), feature_covar_module=kernel)
    assert (torch.nn.utils.parameters_to_vector(kernel.parameters()) - before).abs().max() > 0.2
    assert hidden_error(model, OF_COLUMNS) < 0.6 * hidden_error(gpgraph.fit(OF_COLUMNS.train(), terms=[]), OF_COLUMNS)
    factors = model.diagnose().features.query("column == 'diameter'").factor
    assert factors.iloc[-1] > 3 * factors.iloc[0]
    other = pipe_grid(5, prefix="other ")
    assert hidden_error(model.on(other.graph()), other) < 0.3
    twin = pickle.loads(pickle.dumps(model))
    assert hidden_error(twin, OF_COLUMNS) == pytest.approx(hidden_error(model, OF_COLUMNS))


def test_what_cannot_take_effect_is_named():
    train = OF_COLUMNS.train()
    bare = OF_COLUMNS.train(FlowGraph.from_tables(OF_COLUMNS.edges.iloc[:, :3], OF_COLUMNS.vertices.iloc[:, :2]))
    for rows, options, cause in [
        (train, {"features": ["colour"]}, "'colour', for which the edges have no column"),
        (train, {"features": ["edge"]}, "'edge' can tell nothing"),
        (train, {"features": ["diameter"], "terms": ["shape"]}, "terms must hold 'features'"),
        (bare, {"terms": ["space"]}, "needs the vertices' x and y"),
        (bare, {"terms": ["features"]}, "needs a column"),
        (bare, {"feature_covar_module": RBFKernel()}, "needs features"),
    ]:
        with pytest.raises(InputError, match=cause):
            gpgraph.fit(rows, **options)
    with pytest.warns((DataWarning, gpgraph.ConvergenceWarning)) as heard:
        gpgraph.fit(train, method="recovery", epochs=1, features=["diameter"])
    assert any("features and feature_covar_module are not used" in str(each.message) for each in heard)


def test_the_report_shows_columns_and_the_field_and_their_words_stay_text(tmp_path):
    grid = pipe_grid(0, by_place=1.0)
    graph = grid.graph(material=grid.edges.material.replace("iron", "<b>iron"))
    model = gpgraph.fit(grid.train(graph), terms=["features", "space"])
    for rows in (None, grid.train(graph)[:3]):
        gpgraph.write_report(model, tmp_path / "report.html", rows)
        page = (tmp_path / "report.html").read_text("utf-8")
        assert all(f'id="{name}"' in page for name in ("feature-0", "feature-1", "field"))
        assert "<b>iron" not in page and "\\u003cb\\u003eiron" not in page


def test_networks_in_one_graph_teach_each_other():
    other = pipe_grid(1, side=6, prefix="b")
    edges, vertices = (pd.concat([getattr(OF_COLUMNS, name), getattr(other, name)]) for name in ("edges", "vertices"))
    graph = FlowGraph.from_tables(edges, vertices.drop(columns=["x", "y"]))
    read, unread = OF_COLUMNS.train(), other.train()
    potentials = read.potentials.join(unread.potentials[unread.graph.boundary])
    model = gpgraph.fit(gpgraph.Snapshots(graph, potentials, read.fluxes))
    result = model.predict(gpgraph.Snapshots(graph, OF_COLUMNS.test().potentials.join(other.test().potentials)))
    fluxes, stds = result.fluxes[other.edges.edge], result.fluxes_std[other.edges.edge]
    assert error_of(fluxes, other.true_fluxes) < 0.2
    assert share_inside(fluxes, stds, other.true_fluxes) > 0.85
