"""``MultiFidelityPCE`` on pairs of functions and on real tables, beside the costly runs alone and a plain scheme."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas

import torchpce as tp
from benchmarks.common import geometric_mean, header, row
from benchmarks.measure import timed

Function = Callable[[np.ndarray], np.ndarray]


class Pair(NamedTuple):
    """A costly function on the unit cube, and a cheap version."""

    dimension: int
    costly: Function
    cheap: Function


def _forrester(X: np.ndarray) -> np.ndarray:
    return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)


def _currin(X: np.ndarray) -> np.ndarray:
    a, b = X.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-0.5 / b.clip(1e-9))) * ratio


def _blurred_currin(X: np.ndarray) -> np.ndarray:
    return np.mean([_currin(X + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], axis=0)


def _park(X: np.ndarray) -> np.ndarray:
    a, b, c, d = X.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def _borehole(X: np.ndarray, factor: float = 2 * np.pi, offset: float = 1.0) -> np.ndarray:
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, tu, hu, tl, hl, length, kw = (low + X * (high - low)).T
    log = np.log(r / rw)
    return factor * tu * (hu - hl) / (log * (offset + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def _ishigami(X: np.ndarray, a: float = 7, b: float = 0.1) -> np.ndarray:
    x = np.pi * (2 * X - 1)
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def _cantilever(X: np.ndarray, shear: float = 1.0) -> np.ndarray:
    load, length, depth, modulus, width = (1 + 0.6 * X).T
    return load * length**3 / (modulus * width * depth**3) * (1 + 0.3 * shear * (depth / length) ** 2)


#: Forrester et al. (2007), Xiong et al. (2013) and Perdikaris et al. (2017); the last two are our own.
PAIRS = {
    "Forrester": Pair(1, _forrester, lambda X: _forrester(X) / 2 + 10 * X[:, 0] - 10),
    "Currin": Pair(2, _currin, _blurred_currin),
    "Park": Pair(
        4, _park, lambda X: (1 + np.sin(X[:, 0]) / 10) * _park(X) - 2 * X[:, 0] + (X[:, 1:3] ** 2).sum(1) + 0.5
    ),
    "Borehole": Pair(8, _borehole, lambda X: _borehole(X, 5, 1.5)),
    "Squared wave": Pair(
        1, lambda X: (X[:, 0] - 2**0.5) * np.sin(8 * np.pi * X[:, 0]) ** 2, lambda X: np.sin(8 * np.pi * X[:, 0])
    ),
    "Ishigami": Pair(3, _ishigami, lambda X: _ishigami(X, 6, 0.08)),
    "Cantilever": Pair(5, _cantilever, lambda X: _cantilever(X, 0)),
}


def _error(predicted: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean((predicted - y) ** 2) / y.var())


def _fit(
    inputs: tp.Inputs, cheap: tuple[np.ndarray, np.ndarray], costly: tuple[np.ndarray, np.ndarray]
) -> tp.MultiFidelityPCE:
    levels = np.repeat([0, 1], [len(cheap[0]), len(costly[0])])
    X, y = (np.concatenate(pair) for pair in zip(cheap, costly, strict=True))
    return tp.MultiFidelityPCE(inputs).fit(X, y, fidelity=levels)


def _coverage(model: tp.MultiFidelityPCE, X: np.ndarray, y: np.ndarray) -> float:
    low, high = model.predict_quantiles(X, [0.025, 0.975]).T
    return float(np.mean((low <= y) & (y <= high)))


def functions(options: Namespace) -> None:
    """With 120 cheap and 12 costly runs at different points. The last column has pure noise as the cheap level."""
    header(
        "Pair",
        "Inputs",
        "Error",
        "AutoPCE on the costly runs / ours",
        "Bands",
        "Mean and std in interval",
        "Fit (s)",
        "With noise / AutoPCE",
    )
    gains = []
    for name, pair in PAIRS.items():
        inputs = tp.Inputs([tp.Uniform(0, 1)] * pair.dimension)
        fresh = inputs.sample(2**14, "sobol", random_state=0).numpy()
        truth = pair.costly(fresh)
        ratios = []
        shares = []
        for seed in range(options.repeats):
            cheap, costly = (inputs.sample(n, random_state=100 * seed + n).numpy() for n in (120, 12))
            runs = (costly, pair.costly(costly))
            model, seconds = timed(_fit, inputs, (cheap, pair.cheap(cheap)), runs)
            noisy = _fit(inputs, (cheap, np.random.default_rng(seed).standard_normal(120)), runs)
            models = (model, tp.AutoPCE(inputs).fit(*runs), noisy)
            ours, alone, with_noise = (_error(each.predict(fresh[:1024]), truth[:1024]) for each in models)
            moments = model.moments()
            held = [
                each.low <= exact <= each.high
                for each, exact in ((moments.mean, truth.mean()), (moments.std, truth.std()))
            ]
            ratios.append([ours, alone / ours, seconds, with_noise / alone])
            shares.append([_coverage(model, fresh[:1024], truth[:1024]), np.mean(held)])
        error, gain, seconds, harm = map(geometric_mean, zip(*ratios, strict=True))
        gains.append(gain)
        row(name, pair.dimension, error, gain, *(f"{share:.0%}" for share in np.mean(shares, axis=0)), seconds, harm)
    row("Geometric mean", "", "", geometric_mean(gains), "", "", "", "")


def _plain_scheme(inputs: tp.Inputs, cheap: tuple, costly: tuple, X: np.ndarray) -> np.ndarray:
    """PCEGPR on the cheap runs, a line from its predictions to the costly outputs, and PCEGPR on what is left."""
    low = tp.PCEGPR(inputs).fit(*cheap)
    line = np.polyfit(low.predict(costly[0]), costly[1], 1)
    rest = tp.PCEGPR(inputs).fit(costly[0], costly[1] - np.polyval(line, low.predict(costly[0])))
    return np.polyval(line, low.predict(X)) + rest.predict(X)


def tables(options: Namespace) -> None:
    """Relative errors on the other costly runs, as geometric means over random splits."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    header("Table", "Output", "Cheap", "Costly", "Ours", "Plain scheme", "AutoPCE on the costly runs", "Bands")
    for name, cheap_count, costly_count in (("goku_cosmology", 300, 12), ("gadget_power", 50, 5)):
        folder = options.data / "tables" / name
        about = json.loads((folder / "about.json").read_text())
        low, high = (pandas.read_csv(folder / file) for file in ("runs.csv", "runs_high.csv"))
        box = pandas.concat([low, high])[about["inputs"]]
        inputs = tp.Inputs({column: tp.Uniform(box[column].min(), box[column].max()) for column in box})
        for output in (about["outputs"][-1], about["outputs"][0], about["outputs"][7]):
            results = []
            shares = []
            for seed in range(options.repeats):
                shuffled = [table.sample(frac=1, random_state=seed) for table in (low, high)]
                parts = (shuffled[0][:cheap_count], shuffled[1][:costly_count], shuffled[1][costly_count:])
                cheap, costly, (X, y) = ((each[inputs.names].to_numpy(), each[output].to_numpy()) for each in parts)
                model = _fit(inputs, cheap, costly)
                alone = tp.AutoPCE(inputs).fit(*costly)
                predictions = (model.predict(X), _plain_scheme(inputs, cheap, costly, X), alone.predict(X))
                results.append([_error(each, y) for each in predictions])
                shares.append(_coverage(model, X, y))
            errors = map(geometric_mean, zip(*results, strict=True))
            row(name, output, cheap_count, costly_count, *errors, f"{np.mean(shares):.0%}")
