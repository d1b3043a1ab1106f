"""The GPyTorch kernels, their hyperparameters, and the fast kernel matrices that a fit computes from them."""

from torchpce.gp.kernels.pce import HermiteKernel, LegendreKernel, PCEKernel

__all__ = ["HermiteKernel", "LegendreKernel", "PCEKernel"]
