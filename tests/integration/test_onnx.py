"""Constrained models and the layers on vectors, in ONNX Runtime."""

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.networks import small_network
from ..support.samples import close

if torch.__version__ < "2.13":
    pytest.skip("whole graphs need a newer torch", allow_module_level=True)
onnxruntime = pytest.importorskip("onnxruntime", reason="it has no build for the newest Python")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_an_exported_model_gives_eagers_values_at_another_batch_size():
    flag = tsl.Flag((1, 1))
    projection = tsl.nn.NestedProjection(flag, 3, 2, heads=2)
    model = torch.nn.Sequential(small_network(), projection, torch.nn.ReLU())
    model.append(tsl.nn.SubspaceClassifier(flag, 3, 2, 4)).eval()
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.onnx.export(
        model, torch.randn(3, 2, 5, 4), dynamic_shapes=shapes, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    x = torch.randn(7, 2, 5, 4)
    (actual,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    close(torch.from_numpy(actual), model(x).detach(), 1e-4)
