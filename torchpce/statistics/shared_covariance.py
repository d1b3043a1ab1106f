"""``SharedCovariance``: the covariance of many coefficients, for many outputs, in the space of its factors."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SharedCovariance:
    """One matrix, ``diag(diagonal) + sign · root rootᵀ``, times a scale for each output (Manfredi 2025, section 6).

    Attributes:
        diagonal: ``(terms,)``.
        root: ``(terms, rank)``.
        sign: 1 or -1.
        scales: ``(m,)``.
    """

    diagonal: Tensor
    root: Tensor
    sign: int
    scales: Tensor

    def variances(self) -> Tensor:
        """``(terms, m)`` each coefficient's variance."""
        relative = self.diagonal + self.sign * self.root.square().sum(dim=1)
        return relative.clamp_min(0)[:, None] * self.scales

    def matrix(self, places: Tensor) -> Tensor:
        """``(k, k)`` the shared matrix, for the terms at ``(k,)`` places."""
        root = self.root[places]
        return self.diagonal[places].diag().addmm(root, root.T, alpha=self.sign)
