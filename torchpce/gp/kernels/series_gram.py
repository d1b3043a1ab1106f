"""``SeriesGram``: the fast ``Gram`` of a pooled polynomial chaos kernel, from its spectrum and by hand derivatives."""

import math

import torch
from torch import Tensor

from torchpce.expansion.basis import PolynomialTable
from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.kernels.gram import Gram, Tangents
from torchpce.gp.kernels.pce import MAX_RHO, PCEKernel
from torchpce.gp.kernels.series import CrossKernel, series_kernel, series_table
from torchpce.gp.kernels.series_matrix import SeriesMatrix
from torchpce.gp.spectrum import Spectrum

# At the paper's largest ρ of 0.95, its series is exact to rounding by this degree.
_GEOMETRIC_DEGREE = 720
_GEOMETRIC_STARTS = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7)
_ADAPTIVE_START = 0.2
# A parity that hints at a symmetry, one that stands for it, and the number of inputs to try it on.
_LEANING_PARITY = 0.4
_WHOLE_PARITY = 8.0
_MOST_VARIANTS = 3


class SeriesGram(Gram):
    """The raw vector holds logit ρ and, for the adaptive kernel, log amplitude, parity, decay and log additive.

    Args:
        kernel: From ``PCEKernel.pooled`` or ``AdaptivePCEKernel.pooled``.
        x: ``(n, d)`` runs.
        derivatives: Further rows of the matrix, after those of the runs' values.
    """

    kernel: PCEKernel
    has_tangents = True

    def __init__(self, kernel: PCEKernel, x: Tensor, derivatives: Derivatives | None = None) -> None:
        self.kernel = kernel
        self.inputs = kernel.inputs
        self.x = x.detach()
        self.derivatives = derivatives
        self.prior = kernel.pooled_prior
        self.size = self.prior.size
        self.is_adaptive = "amplitude" in self.prior.names
        self.series = kernel.series(getattr(kernel, "degree", _GEOMETRIC_DEGREE))
        # The rows' polynomials from degree 1, which grow on demand, and with derivatives their degree 0.
        self._table = x.new_zeros(len(self.inputs), 0, 0)
        self._constants: Tensor | None = None

    def spectrum(self, raw_parameters: Tensor, negligible: float = 0.0) -> Spectrum:
        """The spectrum, on the host and without negligible degrees."""
        raw = raw_parameters[..., self.prior.places.T]
        log_rho = (MAX_RHO * raw[..., :1].sigmoid()).log()
        return self.series.spectrum(torch.cat([log_rho, raw[..., 1:]], dim=-1)).trimmed(negligible)

    def at(self, raw_parameters: Tensor, negligible: float = 0.0) -> "_SeriesValue":
        spectrum = self.spectrum(raw_parameters, negligible)
        table = self._table_to(spectrum.degree)
        return _SeriesValue(self, raw_parameters, spectrum, SeriesMatrix(table, spectrum, self._constants, negligible))

    def fixed(self, raw_states: Tensor) -> "_FixedSeries":
        spectrum = self.spectrum(raw_states).to(self.x.device)
        table = self._table_to(spectrum.degree)
        polynomials = PolynomialTable(self.inputs, spectrum.degree).to(self.x.device)
        return _FixedSeries(polynomials, spectrum, table, self._constants)

    def kernel_at(self, raw_parameters: Tensor) -> PCEKernel:
        return self.kernel.at(raw_parameters).to(self.x.device)

    def of_runs(self, x: Tensor, derivatives: Derivatives | None) -> "SeriesGram":
        return SeriesGram(self.kernel, x, derivatives)

    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        return self.prior.penalty(raw_parameters)

    def precision(self, raw_parameters: Tensor) -> Tensor:
        return self.prior.precision(raw_parameters)

    def starts(self) -> list[Tensor]:
        return [self.start(rho) for rho in ((_ADAPTIVE_START,) if self.is_adaptive else _GEOMETRIC_STARTS)]

    def start(self, rho: float) -> Tensor:
        """A raw vector at the prior's mode, but with the given ρ."""
        return self.prior.centre.index_fill(0, self.prior.places_of("rho"), math.log(rho / (MAX_RHO - rho)))

    def symmetric_variants(self, raw_parameters: Tensor) -> list[Tensor]:
        """Raw vectors in which one input that leans to even or odd is wholly so, for those that lean most.

        The parity's heavy-tailed prior gives such an input a second optimum, which no descent need find. The
        amplitude moves too, so that the favoured degrees keep their variance.
        """
        parities = self.prior.places_of("parity").tolist()
        amplitude_of = dict(zip(parities, self.prior.places_of("amplitude").tolist(), strict=True))
        values = raw_parameters.tolist()
        leaning = [place for place in amplitude_of if _LEANING_PARITY < abs(values[place]) < _WHOLE_PARITY / 2]
        leaning.sort(key=lambda place: -abs(values[place]))
        variants = []
        for place in leaning[:_MOST_VARIANTS]:
            variant = raw_parameters.clone()
            variant[place] = math.copysign(_WHOLE_PARITY, values[place])
            variant[amplitude_of[place]] -= (_WHOLE_PARITY - abs(values[place])) / 2
            variants.append(variant)
        return variants

    def chain_rule(
        self, raw_parameters: Tensor, spectrum: Spectrum, product: Tensor, additive: Tensor | None
    ) -> Tensor:
        """``(size, ...)`` derivatives in the raw vector, from ``(d, degrees, ...)`` ones in λ and in μ."""
        device = product.device
        features = self.series.features[..., : spectrum.degree].to(device)
        by_log_product = product.flatten(2) * spectrum.product[..., None]
        if additive is None or spectrum.additive is None:
            by_input = features @ by_log_product
        else:
            by_log_additive = additive.flatten(2) * spectrum.additive[..., None]
            through_both = features @ (by_log_product + by_log_additive)
            by_input = torch.cat([through_both, by_log_additive.sum(dim=1, keepdim=True)], dim=1)
        rows = by_input.flatten(0, 1)
        summed = rows.new_zeros(self.size, rows.shape[1]).index_add(0, self.prior.places.T.flatten().to(device), rows)
        # Of log ρ in its logit, and 1 for the others.
        log_slopes = 1 - self.prior.members[0] * raw_parameters.sigmoid()
        return (summed * log_slopes.to(device)[:, None]).view(-1, *product.shape[2:])

    def run_table(self, degree: int) -> tuple[Tensor, Tensor | None]:
        """The rows' ``(d, degree, rows)`` polynomials from degree 1, and their degree 0 if some are derivatives."""
        return self._table_to(degree)[:, :degree], self._constants

    def _table_to(self, degree: int) -> Tensor:
        """``(d, degrees, rows)`` the rows' polynomials, to at least this degree."""
        if self._table.shape[1] >= degree:
            return self._table
        polynomials = PolynomialTable(self.inputs, min(2 * degree, self.series.degree)).to(self.x.device)
        table = polynomials(self.x)
        if self.derivatives is not None:
            table = torch.cat([table, self.derivatives.table(polynomials, self.x)], dim=-1)
            self._constants = table[0]
        self._table = table[1:].transpose(0, 1).contiguous()
        return self._table


class _SeriesValue:
    """A ``GramValue``, whose level is the kernel's diagonal on average over the inputs' distribution."""

    def __init__(self, gram: SeriesGram, raw_parameters: Tensor, spectrum: Spectrum, tiles: SeriesMatrix) -> None:
        self._gram = gram
        self._raw_parameters = raw_parameters
        self._spectrum = spectrum
        self._tiles = tiles
        self.matrix = tiles.matrix
        self.level = 1 + float(spectrum.variance())

    def pull_back(self, outer: Tensor, level_slope: float) -> Tensor:
        slopes = self._tiles.gradient(outer).to("cpu")
        return self._gradient(slopes.plus(self._spectrum.variance_gradient(), level_slope / self.level))

    def tangents(self, vectors: Tensor) -> Tangents:
        products = self._gram.chain_rule(self._raw_parameters, self._tiles.spectrum, *self._tiles.tangents(vectors))
        return Tangents(products, self._gradient(self._spectrum.variance_gradient()) / self.level)

    def _gradient(self, slopes: Spectrum) -> Tensor:
        additive = None if slopes.additive is None else slopes.additive[..., None]
        return self._gram.chain_rule(self._raw_parameters, self._spectrum, slopes.product[..., None], additive)[:, 0]


class _FixedSeries:
    """``FixedKernels`` on tables of polynomials."""

    def __init__(
        self, polynomials: PolynomialTable, spectrum: Spectrum, runs: Tensor, constants: Tensor | None
    ) -> None:
        self._polynomials = polynomials
        self._spectrum = spectrum
        self._with_runs = CrossKernel(runs, spectrum, constants, spectrum.degrees())
        self.width = max(2 * len(spectrum.product) * runs.shape[-1], spectrum.product[0].numel())

    def prepare(self, x: Tensor) -> Tensor:
        return series_table(self._polynomials, x)

    def cross(self, points: Tensor) -> Tensor:
        return self._with_runs.matrix(points)

    def times(self, points: Tensor, vectors: Tensor) -> Tensor:
        return self._with_runs.times(points, vectors)

    def between(self, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        return series_kernel(left, right, self._spectrum, diag)
