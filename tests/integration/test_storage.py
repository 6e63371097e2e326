"""Saving, loading and converting. The files in fixtures/ must open in every later release."""

import copy
import io
import pickle
import warnings
from pathlib import Path

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.networks import fit, is_plain, warns_once
from ..support.samples import C128, F32, close
from ..support.stored_model import Network, build, inputs, optimiser_for, parametrized, train

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("exact_count", [False, True])
def test_five_steps_save_load_and_five_more_equal_ten(exact_count):
    """Loading turns Adam's step count into a float32, which rounds its bias correction."""
    model, x, file = build(), inputs(), io.BytesIO()
    optimiser = optimiser_for(model)
    train(model, optimiser, x, 5)
    torch.save([model.state_dict(), optimiser.state_dict()], file)
    train(model, optimiser, x, 5)

    file.seek(0)
    model_state, optimiser_state = torch.load(file, weights_only=True)
    resumed = build()
    resumed.load_state_dict(model_state)
    optimiser = optimiser_for(resumed)
    optimiser.load_state_dict(optimiser_state)
    if exact_count:
        for state in optimiser.state.values():
            state["step"] = int(state["step"])
    train(resumed, optimiser, x, 5)
    for actual, expected in zip(resumed.parameters(), model.parameters(), strict=True):
        close(actual, expected, 0 if exact_count else 1e-5)


def test_the_stored_checkpoint_opens_and_trains_on():
    stored, model = torch.load(FIXTURES / "checkpoint_v1.pt", weights_only=True), build()
    model.load_state_dict(stored["model"])
    close(model(stored["input"]), stored["output"], 1e-8)
    optimiser = optimiser_for(model)
    optimiser.load_state_dict(stored["optimiser"])
    train(model, optimiser, stored["input"], 1)
    close(model(stored["input"]), stored["output after a step"], 1e-7)


def test_the_stored_pickle_opens_whole():
    stored = torch.load(FIXTURES / "checkpoint_v1.pt", weights_only=True)
    model = torch.load(FIXTURES / "pickled_model_v1.pt", weights_only=False)
    close(model(stored["input"]), stored["output"], 1e-8)
    assert repr(model) == repr(build())
    manifold = model[-1].prototypes.manifold
    assert (manifold.on_failure, manifold.options) == ("warn", tsl.SolverOptions(restarts=4))


def test_a_pickle_of_format_1_gets_the_defaults_of_format_2():
    model = torch.load(FIXTURES / "pickled_model_v1.pt", weights_only=False)
    assert model[-1].manifold.options.backend == "auto"
    model[5].reset_parameters()
    close(model[5].logits, 0)
    assert isinstance(model.float()[-1].prototypes, geoopt.ManifoldParameter)


def test_the_files_of_format_2_open():
    stored = torch.load(FIXTURES / "pickled_model_v2.pt", weights_only=False)
    model, x = stored["model"], stored["input"]
    close(model(x), stored["output"], 1e-8)
    assert (model[0].manifold.options.backend, model[1].initial_weights) == ("torch", (1, 2, 3))
    fresh = tsl.nn.BatchNorm(tsl.Flag((1, 1), 0.7), 5, 2, dtype=x.dtype).eval()
    fresh.load_state_dict(stored["state"])
    close(fresh(x), model[0](x), 1e-8)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="exported by torch 2.13")
def test_the_exported_program_of_format_2_runs():
    stored = torch.load(FIXTURES / "pickled_model_v2.pt", weights_only=False)
    program = torch.export.load(FIXTURES / "exported_model_v2.pt2").module()
    close(program(stored["input"]), stored["output"], 1e-8)


@pytest.mark.parametrize("dtype", [F32, C128])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_copies_in_another_dtype_keep_their_manifolds(dtype):
    model, x = build(), inputs()
    converted = copy.deepcopy(model).to(dtype)
    prototypes = converted[-1].prototypes
    assert isinstance(prototypes, geoopt.ManifoldParameter)
    assert (prototypes.dtype, repr(prototypes.manifold)) == (dtype, repr(model[-1].manifold))
    close(converted[:7](x.to(dtype)), model[:7](x).detach(), 1e-4)


@pytest.mark.parametrize("dtype", [F32, C128])
@pytest.mark.parametrize("version", [4, 5])
def test_a_parametrized_state_opens_and_trains_on(version, dtype):
    stored = torch.load(FIXTURES / f"checkpoint_v{version}.pt", weights_only=True)[str(dtype)]
    model, x = parametrized(dtype), stored["input"]
    model.load_state_dict(stored["model"])
    close(model(x), stored["output"], 1e-5)
    optimiser = torch.optim.Adam(model.parameters())
    optimiser.load_state_dict(stored["optimiser"])
    fit(optimiser, lambda: model(x).real.sum(), 1)
    close(model(x), stored["output after a step"], 1e-4)


def test_the_pickle_of_format_4_opens():
    stored = torch.load(FIXTURES / "pickled_model_v4.pt", weights_only=False)
    model, x = stored["model"], stored["input"]
    close(model(x), stored["output"], 1e-8)
    assert (model[0].weight.manifold.transposed, model.experts.manifold.stacked) == (True, True)
    train(model, tsl.follow_geodesics(torch.optim.SGD(model.parameters(), 0.1), model), x, 1)
    close(model(x), stored["output after a step"], 1e-8)


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_model_is_guarded_and_can_be_unconstrained(version):
    stored = torch.load(FIXTURES / f"pickled_model_v{version}.pt", weights_only=False)
    model, x = stored["model"], stored["input"]
    model(x)
    model[0].weight.data *= 1.01
    with warns_once(r"0\.weight has left"):
        model.state_dict()
    assert is_plain(tsl.unconstrain(model)[0])


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("use", [tsl.project_, lambda model: model.load_state_dict({}, False)])
def test_a_stored_model_keeps_its_guards_when_it_is_stored_again(version, use):
    stored = torch.load(FIXTURES / f"pickled_model_v{version}.pt", weights_only=False)
    use(stored["model"])
    file = pickle.dumps(stored["model"])
    assert use is not tsl.project_ or b"training.records" not in file
    model = pickle.loads(file)
    close(model(stored["input"]), stored["output"], 1e-5)  # the frames came from float32
    model[0].weight.data *= 1.01
    with warns_once(r"0\.weight has left"):
        model.state_dict()


def test_a_distributed_checkpoint_of_format_4_opens_by_a_partial_load(tmp_path):
    dcp = pytest.importorskip("torch.distributed.checkpoint")
    stored = torch.load(FIXTURES / "checkpoint_v4.pt", weights_only=True)[str(F32)]
    model = parametrized(F32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that there is only one process
        dcp.save(stored["model"], checkpoint_id=tmp_path)
        planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
        dcp.load(state := model.state_dict(), checkpoint_id=tmp_path, planner=planner)
    model.load_state_dict(state)
    close(model(stored["input"]), stored["output"], 1e-5)


def test_the_files_of_format_3_open():
    stored = torch.load(FIXTURES / "pickled_model_v3.pt", weights_only=False)
    model, x = stored["model"], stored["input"]
    close(model(x), stored["output"], 1e-8)
    model.load_state_dict(stored["state"], assign=True)
    assert (model[0].weight.manifold.heads, model[0].weight.manifold.base.blocks) == (2, (1, 2))
    train(model, tsl.follow_geodesics(torch.optim.SGD(model.parameters(), 0.1), model), x, 1)
    close(model(x), stored["output after a step"], 1e-8)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="exported by torch 2.13")
def test_the_exported_program_of_format_3_runs():
    stored = torch.load(FIXTURES / "pickled_model_v3.pt", weights_only=False)
    program = torch.export.load(FIXTURES / "exported_model_v3.pt2").module()
    close(program(stored["frames"]), stored["exported output"], 1e-8)


def test_the_files_of_format_5_open():
    stored = torch.load(FIXTURES / "pickled_model_v5.pt", weights_only=False)
    model, given, fresh = stored["model"], stored["inputs"], Network().eval()
    fresh.load_state_dict(stored["state"])
    for each in (model, fresh):
        close(each(*given), stored["output"], 1e-8)
    optimiser = tsl.follow_geodesics(torch.optim.SGD(model.parameters(), 0.1), model)
    fit(optimiser, lambda: model(*given).sum(), 1)
    close(model(*given), stored["output after a step"], 1e-7)
    model.head.weight.data *= 1.01
    with warns_once(r"head\.weight has left"):
        model.state_dict()
    close(stored["span"].decode(stored["coordinates"]), stored["bases"], 1e-10)
    close(stored["span"].encode(stored["bases"]), stored["coordinates"], 1e-10)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="exported by torch 2.13")
def test_the_exported_program_of_format_5_runs():
    stored = torch.load(FIXTURES / "pickled_model_v5.pt", weights_only=False)
    program = torch.export.load(FIXTURES / "exported_model_v5.pt2").module()
    close(program(*stored["inputs"]), stored["output"], 1e-8)
