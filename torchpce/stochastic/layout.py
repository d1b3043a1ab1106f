"""``Layout``: the terms of a stochastic expansion, as a table of latent degrees by polynomials of the inputs."""

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.inputs import Inputs
from torchpce.polynomials.indices import unique_indices


class Layout(torch.nn.Module):
    """Terms grouped by their degree in the latent variable, so that a sum over them is two matrix products.

    Args:
        inputs: The inputs.
        indices: ``(terms, d + 1)`` multi-indices, with the latent degree last.

    Attributes:
        basis: The distinct polynomials of the inputs.
        degree: The highest latent degree.
        columns, degrees: ``(terms,)`` each term's place in ``basis``, and its latent degree.
        places: ``(terms,)`` each term's place in the flattened table.
    """

    columns: Tensor
    degrees: Tensor
    places: Tensor

    def __init__(self, inputs: Inputs, indices: Tensor) -> None:
        super().__init__()
        distinct, columns = unique_indices(indices[:, :-1])
        degrees = indices[:, -1].clone()
        self.basis = Basis(inputs, indices=distinct)
        self.degree = int(degrees.max())
        self.register_buffer("columns", columns)
        self.register_buffer("degrees", degrees)
        self.register_buffer("places", degrees * len(distinct) + columns)

    def table(self, coefficients: Tensor) -> Tensor:
        """``(..., degree + 1, columns)`` from ``(..., terms)``, with zeros for the terms left out."""
        rows = self.degree + 1
        flat = coefficients.new_zeros(*coefficients.shape[:-1], rows * len(self.basis))
        return flat.index_copy(-1, self.places, coefficients).unflatten(-1, (rows, -1))


def is_latent(indices: Tensor) -> Tensor:
    """``(terms,)`` whether each of ``(terms, d + 1)`` multi-indices involves the latent variable."""
    return indices[:, -1] > 0


def is_latent_slope(indices: Tensor) -> Tensor:
    """``(terms,)`` whether each is the term that is linear in the latent variable and constant in the inputs."""
    return (indices[:, -1] == 1) & (indices.sum(dim=1) == 1)
