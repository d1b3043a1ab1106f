"""Gaussian processes: GPyTorch kernels and means, the one path that fits them, and their posteriors."""

from torchpce.gp.adaptive_kernel import AdaptivePCEKernel
from torchpce.gp.kernels import HermiteKernel, LegendreKernel, PCEKernel
from torchpce.gp.kriging_kernel import KrigingKernel
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.rough_kernel import RoughKernel

__all__ = [
    "AdaptivePCEKernel",
    "HermiteKernel",
    "KrigingKernel",
    "LegendreKernel",
    "PCEKernel",
    "PCEMean",
    "RoughKernel",
]
