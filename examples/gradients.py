"""Twenty runs of the borehole model, with and without the gradients that autograd gives almost free."""

import argparse

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--methods", nargs="+", default=["PCEGPR", "SparsePCE"])
options = parser.parse_args()

borehole = tp.problems.borehole()
X, fresh = borehole.inputs.sample(20, random_state=0), borehole.inputs.sample(2000, random_state=1)
y, gradients = tp.differentiate(borehole, X)  # (20,) and (20, 8). An adjoint solver's results serve as well.

errors = {}
for method in options.methods:
    models = (getattr(tp, method)(borehole.inputs).fit(X, y, gradients=given) for given in (None, gradients))
    errors[method] = [float(model.validation_error(fresh, borehole(fresh))) for model in models]
    print(f"{method}: error {errors[method][0]:.1e} from values, and {errors[method][1]:.1e} with gradients")
