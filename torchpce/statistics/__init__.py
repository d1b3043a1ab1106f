"""Moments, sensitivity indices and densities of expansions, and of posteriors over their coefficients."""

from torchpce.statistics.analysis import Analysis
from torchpce.statistics.calibration import Calibration
from torchpce.statistics.density import Density, density
from torchpce.statistics.derivatives import DerivativeMeasures, derivative_measures
from torchpce.statistics.distribution import distribution
from torchpce.statistics.fractional_moments import fractional_moments
from torchpce.statistics.generalized_chi_square import GeneralizedChiSquare
from torchpce.statistics.gram_charlier import GramCharlier
from torchpce.statistics.main_effects import label_effects, main_effects
from torchpce.statistics.meigd_fit import fit_meigd_lesnd
from torchpce.statistics.meigd_lesnd import MEIGDLESND
from torchpce.statistics.moments import Moments, moments
from torchpce.statistics.normal_coefficients import Coefficients
from torchpce.statistics.output_distributions import OutputDistribution, SampledDistribution
from torchpce.statistics.shapley import shapley
from torchpce.statistics.sobol import SobolIndices, sobol
from torchpce.statistics.tails import exceedance, quantile
from torchpce.statistics.tightening import tightening
from torchpce.statistics.wasserstein import wasserstein_error

# Their names in release 0.1.0.
OutputLaw = OutputDistribution
SampledLaw = SampledDistribution

__all__ = [
    "MEIGDLESND",
    "Analysis",
    "Calibration",
    "Coefficients",
    "Density",
    "DerivativeMeasures",
    "GeneralizedChiSquare",
    "GramCharlier",
    "Moments",
    "OutputDistribution",
    "OutputLaw",
    "SampledDistribution",
    "SampledLaw",
    "SobolIndices",
    "density",
    "derivative_measures",
    "distribution",
    "exceedance",
    "fit_meigd_lesnd",
    "fractional_moments",
    "label_effects",
    "main_effects",
    "moments",
    "quantile",
    "shapley",
    "sobol",
    "tightening",
    "wasserstein_error",
]
