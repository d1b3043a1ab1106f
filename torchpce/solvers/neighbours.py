"""Growing a basis from the terms that a fit found active."""

import numpy as np
import torch
from torch import Tensor

from torchpce.inputs import Inputs
from torchpce.polynomials.families import UNLIMITED
from torchpce.polynomials.indices import unique_indices, with_all_contrasts


def forward_neighbours(
    indices: Tensor,
    coefficients: Tensor,
    count: int,
    inputs: Inputs,
    max_interaction: int,
    most_degree: int = UNLIMITED,
) -> Tensor:
    """The given terms, the linear ones, and the ``count`` most promising that raise one degree by 1 or 2.

    Growth by neighbours follows Jakeman, Eldred and Sargsyan (2015). In many inputs there are too many of them, so
    they are ranked: a neighbour promises its parent's size times the total effect of the input that it raises.

    Args:
        indices: ``(terms, d)`` the active terms, on the host.
        coefficients: ``(terms,)`` their coefficients.
        count: Most neighbours to add.
        inputs: The inputs. A term with one contrast of a categorical input brings all its others along.
        max_interaction: Most inputs in one term.
        most_degree: A cap on every degree.
    """
    caps = torch.tensor(inputs.max_degrees, device="cpu").clamp(max=most_degree)
    unordered = list(inputs.categories)
    indices = indices.clone()
    indices[:, unordered] = indices[:, unordered].clamp(max=1)
    caps[unordered] = caps[unordered].clamp(max=1)
    promise = _promise(indices, coefficients, caps, max_interaction)
    # Several parents share a neighbour, so take more than are needed.
    values, places = promise.flatten().topk(min(4 * count, promise.numel()))
    # torch's own unravel_index imports SymPy, which takes a second.
    layers, parents, raised = map(torch.from_numpy, np.unravel_index(places[values > 0].numpy(), promise.shape))
    linear = torch.eye(indices.shape[1], dtype=torch.long, device="cpu")
    rises = layers[:, None] + 1
    neighbours = indices[parents] + linear[raised] * rises

    constant = torch.zeros_like(linear[:1])
    quadratic = 2 * linear[caps > 1]
    certain = torch.cat([constant, linear[caps > 0], quadratic, indices])
    distinct, _ = unique_indices(certain)
    grown, _ = unique_indices(torch.cat([certain, neighbours]))
    distinct, grown = (with_all_contrasts(each, inputs.max_degrees, unordered) for each in (distinct, grown))
    return grown[: len(distinct) + count]


def _promise(indices: Tensor, coefficients: Tensor, caps: Tensor, max_interaction: int) -> Tensor:
    """``(2, terms, d)`` the promise of raising each term's degree in each input by 1, and by 2; 0 if not allowed."""
    present = indices > 0
    varies = present.any(dim=1)
    sizes = torch.where(varies, coefficients.abs(), 0.0)
    variances = sizes.square() @ present.to(sizes)
    effects = (variances / variances.max().clamp_min(1e-300) + 1e-4).sqrt()

    # The constant is a parent too, so that an input with no linear effect can enter at degree 2.
    sizes = torch.where(varies, sizes, sizes.max().clamp_min(1e-300))
    promise = sizes[:, None] * torch.where(present, effects.sqrt(), effects)
    has_room = present.sum(dim=1, keepdim=True) < max_interaction
    allowed = present | has_room
    by_one = torch.where(allowed & (indices + 1 <= caps), promise, 0.0)
    by_two = torch.where(allowed & (indices + 2 <= caps), promise * effects * 0.3, 0.0)
    return torch.stack([by_one, by_two])
