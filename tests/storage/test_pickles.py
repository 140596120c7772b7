"""A pickle holds the saved form, and all that the user gave the model."""

import io
import pickle

import pytest
import released
import torch
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize
from gpytorch import constraints, priors
from torch.testing import assert_close

import gpgraph


class Noted(gpgraph.ConservedGraphGP):
    note = None


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(released.steady(0, False))


def again(thing):
    return pickle.loads(pickle.dumps(thing))


def saved_and_loaded(model, folder):
    model.save(folder / "model")
    return gpgraph.load(folder / "model")


def names_in(thing):
    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.update([name] * module.startswith("gpgraph"))
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(thing))).load()
    return found


def test_a_pickle_names_none_of_a_models_parts(model):
    """So they are free to move and to change."""
    public = {"ConservedGraphGP", "FlowGraph", "Snapshots", "FitReport", "inference_from"}
    in_time = gpgraph.ConservedGraphGP.from_snapshots(
        released.in_time(0, 1.0, inertia=0.1, **released.KNOWN).without_readings()
    )
    paper = gpgraph.ConservedGraphGP.from_snapshots(released.steady(0, False), method="recovery")
    assert "inertia" in in_time.terms
    assert names_in([model, in_time, paper]) == public
    of_results = {"Prediction", "ErrorBounds", "DeferredSites", "Sampler", "Rows"}
    assert names_in(model.predict(released.steady(1, False))) <= public | of_results


def test_a_subclass_keeps_its_own_attributes_and_modules():
    model = Noted.from_snapshots(released.steady(0, False))
    model.note, model.head = {"of": model}, torch.nn.Linear(2, 1)
    found = again(model)
    assert type(found) is Noted and found.note["of"] is found and found.training
    assert_close(found.state_dict(), model.state_dict(), equal_nan=True)


def test_an_optimiser_and_frozen_parameters_stay_with_their_model(model):
    model = again(model)
    model.likelihood.requires_grad_(False)
    found, optimiser = again((model, torch.optim.Adam(model.parameters())))
    assert {*map(id, found.parameters())} == {*map(id, optimiser.param_groups[0]["params"])}
    assert not found.likelihood.raw_noise.requires_grad and not found.training


def test_registered_priors_and_constraints_are_stored(model, tmp_path):
    model = again(model)
    kernel = model.covar_module.base_kernel
    kernel.register_constraint("raw_lengthscale", constraints.GreaterThan(0.1).double())
    kernel.register_prior("gamma", priors.GammaPrior(2.0, 3.0).double(), kernel._lengthscale_param)
    for found in (again(model), saved_and_loaded(model, tmp_path)):
        own = found.covar_module.base_kernel
        assert_close(own.lengthscale, kernel.lengthscale)
        assert [name for name, *_ in found.named_priors()] == [name for name, *_ in model.named_priors()]
        assert_close(own.gamma.log_prob(own.lengthscale), kernel.gamma.log_prob(kernel.lengthscale))


def test_a_function_is_refused_by_the_file(model, tmp_path):
    model = again(model)
    model.covar_module.register_prior("own", priors.GammaPrior(2.0, 3.0), lambda kernel: kernel.outputscale)
    with pytest.raises(gpgraph.InputError, match="holds no code"):
        model.save(tmp_path / "model")


def test_transforms_factors_and_read_sites_are_stored(model, tmp_path):
    chosen = model.with_outputs([("potential", "tee")], read=[("flux", "a")]).with_factors(["b"])
    point = torch.tensor([[10.0, 1.0, 1.0, 0.5]], dtype=torch.float64)
    for found in (again(chosen), saved_and_loaded(chosen, tmp_path)):
        assert_close(found.posterior(point).mean, chosen.posterior(point).mean)
        assert found._read == [("flux", "a")]
    shifts = InputPerturbation(torch.tensor([[0.0, 0.0, 0.0], [0.1, 0.0, 0.0]], dtype=torch.float64))
    (robust := again(model)).input_transform = ChainedInputTransform(scale=Normalize(3), shift=shifts)
    expected = robust.posterior(point[:, :3]).mean
    assert expected[1, 0] > expected[0, 0]
    for found in (again(robust), saved_and_loaded(robust, tmp_path)):
        assert_close(found.posterior(point[:, :3]).mean, expected)


def test_a_fantasy_is_pickled(model):
    X = model.train_X[:1]
    fantasy = model.condition_on_observations(X, 1.01 * model.posterior(X).mean.expand(2, 1, 3))
    assert_close(again(fantasy).posterior(X).mean, fantasy.posterior(X).mean)


def test_a_newer_pickle_or_state_is_refused(model, monkeypatch):
    with pytest.raises(gpgraph.InputError, match=r"format 99.*Upgrade"):
        again(model).load_state_dict(model.state_dict() | {"format": torch.tensor(99)})
    monkeypatch.setattr("gpgraph.storage.pickles.FORMAT", 99)
    with pytest.raises(gpgraph.InputError, match=r"format 99.*Upgrade"):
        again(model)


def test_a_retired_module_has_only_what_pickles_name():
    with pytest.raises(ImportError):
        from gpgraph.model import load  # noqa: F401
