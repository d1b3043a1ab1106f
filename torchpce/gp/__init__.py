"""Gaussian processes: GPyTorch kernels and models, and posteriors over expansion coefficients.

The GPyTorch modules load on first use, because fitting does not need them.
"""

import importlib
from typing import Any

_HOMES = {
    "AdaptivePCEKernel": "adaptive_kernel",
    "HermiteKernel": "kernels",
    "KrigingKernel": "kriging_kernel",
    "LegendreKernel": "kernels",
    "PCEKernel": "kernels",
    "PCEMean": "kriging_kernel",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchpce.gp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchpce.gp.{_HOMES[name]}"), name)
