"""Gaussian processes: GPyTorch kernels and means, the one path that fits them, and their posteriors."""

from torchpce.gp.kernels.adaptive import AdaptivePCEKernel
from torchpce.gp.kernels.kriging import KrigingKernel
from torchpce.gp.kernels.pce import HermiteKernel, LegendreKernel, PCEKernel
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.pce_mean import PCEMean

__all__ = [
    "AdaptivePCEKernel",
    "HermiteKernel",
    "KrigingKernel",
    "LegendreKernel",
    "PCEKernel",
    "PCEMean",
    "RoughKernel",
]
