"""Imports geoopt, also on a torch without TorchScript.

geoopt 0.5.1 calls `torch.jit.script` while it is imported, and torch 2.16 has removed that. The
functions it scripts are plain Python, so they work as they are. This file can go once the oldest
geoopt that we accept no longer makes the call.
"""

import importlib
from types import SimpleNamespace

import torch


def _unscripted(function: object) -> object:
    return function


class _TorchWithScript:
    jit = SimpleNamespace(script=_unscripted)

    def __getattr__(self, name: str) -> object:
        return getattr(torch, name)


if not hasattr(torch.jit, "script"):
    vars(torch.jit)["script"] = _unscripted
    try:
        _matrices = importlib.import_module("geoopt.linalg.batch_linalg")
    finally:
        del vars(torch.jit)["script"]
    # This module also scripts later, at the first use of geoopt's positive definite matrices.
    vars(_matrices)["torch"] = _TorchWithScript()
