"""A fitted surrogate as an ordinary module: stored, in float32, differentiated, compiled and exported."""

import argparse

import torch

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--backend", default="inductor", help="of torch.compile")
options = parser.parse_args()

wing = tp.problems.wing_weight()
X = wing.inputs.sample(60, random_state=0).to(options.device)
model = tp.SparsePCE(wing.inputs, degree=2, q_norm=1, solver="lars").fit(X, wing(X))
torch.save(model.expansion_.state_dict(), "wing.pt")

layer = tp.Expansion(tp.Basis(wing.inputs, 0))  # The state brings its own terms.
layer.load_state_dict(torch.load("wing.pt"))
layer = layer.to(options.device, torch.float32).requires_grad_(False)

points = wing.inputs.sample(1000, random_state=1).to(options.device, torch.float32)
slopes = torch.func.vmap(torch.func.jacrev(layer))(points)
compiled = torch.compile(layer, fullgraph=True, backend=options.backend)
exported = torch.export.export(layer, (points,), dynamic_shapes=[{0: torch.export.Dim("points")}]).module()

reference = model.predict(points)
print(f"Weight per unit of wing area: {slopes[:, 0].mean():.3f}")
for name, module in (("float32", layer), ("compiled", compiled), ("exported", exported)):
    print(f"{name}: largest relative difference {(module(points) / reference - 1).abs().max():.1e}")
