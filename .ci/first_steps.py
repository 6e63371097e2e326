"""Runs the README's programs, and one step through a pooling layer, as they are installed."""

import re
import sys
import warnings
from pathlib import Path

import torch

import torch_stiefel_log as tsl

import geoopt

warnings.simplefilter("error", RuntimeWarning)

programs = re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text("utf-8"), re.DOTALL)
assert programs
for program in programs:
    exec(program, {})

torch.manual_seed(0)
flag = tsl.Flag((1, 1))
model = torch.nn.Sequential(tsl.nn.FrameMap(flag, 8, 5), tsl.nn.FrechetMeanPool(flag))
sets = flag.projx(torch.randn(4, 1, 8, 2) + 0.1 * torch.randn(4, 3, 8, 2))
optimiser = geoopt.optim.RiemannianAdam(model.parameters(), lr=0.01)
loss = flag.dist2(model(sets), flag.origin(5, 2)).sum()
loss.backward()
optimiser.step()
assert flag.dist2(model(sets), flag.origin(5, 2)).sum() < loss
assert tsl.Stiefel().check_point_on_manifold(model[0].weight)
sys.stdout.write(f"ok on torch {torch.__version__}, core: {tsl.has_core()}\n")
