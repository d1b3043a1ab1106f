"""The ``variables`` block of a Dakota input file."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from torchpce.inputs.inputs import MOST_INPUTS
from torchpce.study.drafts.draft import Draft, InputDraft

_BLOCKS = ("environment", "strategy", "method", "model", "variables", "interface", "responses")
#: The kinds of variables in Dakota's own order, with the stems of their default names.
_STEMS = {
    "continuous_design": "cdv",
    "normal_uncertain": "nuv",
    "lognormal_uncertain": "lnuv",
    "uniform_uncertain": "uuv",
    "loguniform_uncertain": "luuv",
    "triangular_uncertain": "tuv",
    "exponential_uncertain": "euv",
    "beta_uncertain": "buv",
    "gamma_uncertain": "gauv",
    "gumbel_uncertain": "guuv",
    "frechet_uncertain": "fuv",
    "weibull_uncertain": "wuv",
    "continuous_state": "csv",
}
_KIND = re.compile(r"[a-z_]+_uncertain|discrete_(design|state|uncertain)_(range|set)|continuous_(design|state)")
_CORRELATION = "uncertain_correlation_matrix"
_KEYS = (
    *("means", "std_deviations", "lower_bounds", "upper_bounds", "modes", "alphas", "betas", "lambdas", "zetas"),
    *("error_factors", "descriptors", "initial_point", "initial_state", _CORRELATION),
)
_TOKEN = re.compile(r"""#.*|'[^'\n]*'|"[^"\n]*"|[^\s=,'"#\\]+""")
# An error factor is the ratio of the 95% quantile to the median.
_SCORE_OF_ERROR_FACTOR = 1.645


@dataclass
class _Group:
    """The variables of one kind: how many, and each keyword's values."""

    kind: str
    count: int = 0
    values: dict[str, list[float | str]] = field(default_factory=dict)


def draft_from_dakota(text: str) -> Draft | None:
    """``None`` if the text is no such file."""
    if not re.search(r"(?mi)^\s*variables\b", text) or not _KIND.search(text.lower()):
        return None
    tokens = [token for token in _TOKEN.findall(text) if not token.startswith("#")]
    words = [token.lower() for token in tokens]
    if words.count("variables") != 1:
        raise ValueError("This Dakota file has several blocks of variables. Keep one in a copy of it.")
    start = words.index("variables") + 1
    end = next((k for k in range(start, len(words)) if words[k] in _BLOCKS), len(words))
    groups, correlation = _groups(tokens[start:end])
    order = list(_STEMS)
    groups.sort(key=lambda group: order.index(group.kind) if group.kind in order else len(order) - 1.5)

    drafts = [(group.kind, _input(group, k)) for group in groups for k in range(group.count)]
    if not drafts:
        raise ValueError("This Dakota file has no variables.")
    uncertain = [draft.name for kind, draft in drafts if kind.endswith("_uncertain") and "interval" not in kind]
    pairs = _pairs(correlation, uncertain, are_ranks="sampling" in words)
    return Draft(["The distributions are those of the Dakota file."], [draft for _, draft in drafts], pairs)


def _groups(tokens: list[str]) -> tuple[list[_Group], list[float | str]]:
    """The block's groups, and the entries of its correlation matrix."""
    groups: list[_Group] = []
    correlation: list[float | str] = []
    values: list[float | str] = []
    for token in tokens:
        word = token.lower()
        if word == "inf" or not word[0].isalpha():
            values += _values(token)
        elif _KIND.fullmatch(word):
            groups.append(_Group(word))
            values = groups[-1].values["count"] = []
        elif _full_key(word) == _CORRELATION:
            values = correlation
        elif word in ("integer", "real", "string") and groups and not groups[-1].values["count"]:
            continue
        elif word in ("integer", "real", "string") and groups:
            groups.append(_Group(groups[-1].kind))
            values = groups[-1].values["count"] = []
        else:
            values = groups[-1].values.setdefault(_full_key(word), []) if groups else []
    for group in groups:
        counts = group.values.pop("count")
        if len(counts) != 1 or isinstance(counts[0], str) or not 0 <= counts[0] <= MOST_INPUTS:
            raise ValueError(f"{group.kind} must be followed by the number of variables, up to {MOST_INPUTS:,}.")
        group.count = int(counts[0])
    return groups, correlation


def _full_key(word: str) -> str:
    """Keywords may be cut short, and older files put a stem in front, as in ``nuv_means``."""
    bare = re.sub(r"^[a-z]{2,4}v_", "", word)
    matches = [key for key in _KEYS if key.startswith(bare)]
    return matches[0] if len(matches) == 1 else bare


def _values(token: str) -> list[float | str]:
    """Quoted text, a number, or ``3*0.5`` for a number three times."""
    if token[0] in "'\"":
        return [token[1:-1]]
    repeats, _, number = token.lower().rpartition("*")
    try:
        return [float(number.replace("d", "e"))] * min(int(repeats or 1), MOST_INPUTS**2)
    except ValueError:
        raise ValueError(f"{token!r} is not a number. Write each value out.") from None


def _input(group: _Group, k: int) -> InputDraft:
    given = {}
    for key in group.values.keys() & set(_KEYS):
        if len(group.values[key]) != group.count:
            raise ValueError(f"{group.kind} has {group.count} variables, but {len(group.values[key])} {key}.")
        given[key] = group.values[key][k]
    name = str(given.get("descriptors", f"{_STEMS.get(group.kind, group.kind)}_{k + 1}"))
    numbers = {key: value for key, value in given.items() if isinstance(value, float) and math.isfinite(value)}
    try:
        entries = _entries(group.kind, numbers)
    except (KeyError, ValueError, ZeroDivisionError):
        return InputDraft(name, comment=f"Dakota has it as {group.kind}, in a form that has no match here. Give one.")
    if group.kind == "continuous_design":
        return InputDraft(name, entries, "A guess: it is a design variable with these bounds.", is_guess=True)
    return InputDraft(name, entries)


def _entries(kind: str, given: dict[str, float]) -> dict[str, object]:
    """The same distribution in our terms. A ``KeyError`` means that there is none."""
    name = kind.removesuffix("_uncertain")
    bounds = {ours: given[key] for ours, key in (("low", "lower_bounds"), ("high", "upper_bounds")) if key in given}
    if name == "normal":
        name = "truncatednormal" if bounds else name
        return {"distribution": name, "mean": given["means"], "std": given["std_deviations"], **bounds}
    if name == "lognormal" and not any(bounds.values()):
        return {"distribution": name, **_lognormal(given)}
    if name == "exponential":
        return {"distribution": name, "mean": given["betas"]}
    if name in ("gamma", "weibull"):
        return {"distribution": name, "shape": given["alphas"], "scale": given["betas"]}
    if name == "gumbel":
        return {"distribution": name, "loc": given["betas"], "scale": 1 / given["alphas"]}
    if name == "continuous_state":
        return {"distribution": "constant", "value": given.get("initial_state", 0.0)}

    both = {"low": bounds["low"], "high": bounds["high"]}
    if name == "triangular":
        return {"distribution": name, "mode": given["modes"], **both}
    if name == "beta":
        return {"distribution": name, "alpha": given["alphas"], "beta": given["betas"], **both}
    return {"distribution": {"continuous_design": "uniform", "uniform": name, "loguniform": name}[name], **both}


def _lognormal(given: dict[str, float]) -> dict[str, float]:
    if "lambdas" in given:
        return {"mu": given["lambdas"], "sigma": given["zetas"]}
    if "error_factors" in given:
        sigma = math.log(given["error_factors"]) / _SCORE_OF_ERROR_FACTOR
        return {"mu": math.log(given["means"]) - sigma**2 / 2, "sigma": sigma}
    return {"mean": given["means"], "std": given["std_deviations"]}


def _pairs(entries: list[float | str], names: list[str], are_ranks: bool) -> list[tuple[str, str, float]]:
    """The copula's correlations. Dakota's sampling methods take the matrix for correlations of ranks."""
    if not entries:
        return []
    if len(entries) != len(names) ** 2:
        raise ValueError(f"{_CORRELATION} has {len(entries)} entries, for {len(names)} uncertain variables.")
    matrix = np.array(entries, dtype=float).reshape(len(names), -1)
    if are_ranks:
        matrix = 2 * np.sin(np.pi * matrix / 6)
    return [(names[i], names[j], round(matrix[i, j], 6)) for i, j in np.argwhere(np.triu(matrix, 1))]
