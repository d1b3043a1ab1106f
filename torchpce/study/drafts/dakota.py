"""The ``variables`` block of a Dakota input file."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from torchpce.core.errors import about
from torchpce.inputs.copula import copula_correlation
from torchpce.inputs.inputs import MOST_INPUTS
from torchpce.inputs.toml_file import marginal_and_family
from torchpce.study.drafts.draft import Draft, InputDraft

_BLOCKS = ("environment", "strategy", "method", "model", "variables", "interface", "responses")
#: The kinds of variables in Dakota's own order, with the stems of their default names.
_STEMS = {
    "continuous_design": "cdv",
    "discrete_design_range": "ddriv",
    "discrete_design_set": "ddsv",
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
    "histogram_bin_uncertain": "hbuv",
    "poisson_uncertain": "puv",
    "binomial_uncertain": "biuv",
    "negative_binomial_uncertain": "nbuv",
    "geometric_uncertain": "geuv",
    "hypergeometric_uncertain": "hguv",
    "histogram_point_uncertain": "hpuv",
    "continuous_interval_uncertain": "ciuv",
    "discrete_interval_uncertain": "diuv",
    "discrete_uncertain_set": "dusv",
    "continuous_state": "csv",
    "discrete_state_range": "dsriv",
    "discrete_state_set": "dssv",
}
_SAMPLING = ("sampling", "nond_sampling", "multilevel_sampling", "multifidelity_sampling", "multilevel_mc")
_TAKE_PEARSON = re.compile(r"(nond_)?(\w+_)?(polynomial_chaos|stoch_collocation|local_reliability|global_reliability)")
_CORRELATION = "uncertain_correlation_matrix"
_KEYS = (
    *("means", "std_deviations", "lower_bounds", "upper_bounds", "modes", "alphas", "betas", "lambdas", "zetas"),
    *("error_factors", "descriptors", "initial_state", _CORRELATION),
)
_TOKEN = re.compile(r"""#.*|'[^'\n]*'|"[^"\n]*"|[*:]|[^\s=,'"#\\*:]+""")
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
    if not re.search(r"(?mi)^\s*variables\b", text):
        return None
    tokens = _joined([token for token in _TOKEN.findall(text) if not token.startswith("#")])
    words = [token.lower() for token in tokens]
    if not any(_kind(word) for word in words if "_" in word or len(word) > 3):
        return None
    if words.count("variables") != 1:
        raise ValueError("This Dakota file has several blocks of variables. Keep one in a copy of it.")
    start = words.index("variables") + 1
    end = next((k for k in range(start, len(words)) if words[k] in _BLOCKS), len(words))
    groups, correlation = _groups(tokens[start:end])
    order = list(_STEMS)
    groups.sort(key=lambda group: order.index(group.kind))

    drafts = [(group.kind, _input(group, k)) for group in groups for k in range(group.count)]
    if not drafts:
        raise ValueError("This Dakota file has no variables.")
    uncertain = [draft for kind, draft in drafts if kind.endswith("_uncertain") and "interval" not in kind]
    pairs = _pairs(correlation, uncertain, words[: start - 1] + words[end:])
    return Draft(["The distributions are those of the Dakota file."], [draft for _, draft in drafts], pairs)


def _groups(tokens: list[str]) -> tuple[list[_Group], list[float | str]]:
    """The block's groups, and the entries of its correlation matrix."""
    groups: list[_Group] = []
    correlation: list[float | str] = []
    values: list[float | str] = []
    for token in tokens:
        word = token.lower()
        if word in ("inf", "infinity") or not word[0].isalpha():
            values += _values(token)
        elif _full_key(word) == _CORRELATION:
            values = correlation
        elif (kind := _kind(word)) and not (groups and _is_key_of(groups[-1], word)):
            groups.append(_Group(kind))
            values = groups[-1].values["count"] = []
        elif word in ("integer", "real", "string") and groups and not groups[-1].values["count"]:
            continue
        elif word in ("integer", "real", "string") and groups:
            groups.append(_Group(groups[-1].kind))
            values = groups[-1].values["count"] = []
        elif groups and _full_key(word) in groups[-1].values.keys() & set(_KEYS):
            raise ValueError(f"{groups[-1].kind} has {word} twice. Is a kind of variable misspelt between the two?")
        else:
            values = groups[-1].values.setdefault(_full_key(word), []) if groups else []
    for group in groups:
        counts = group.values.pop("count")
        if len(counts) != 1 or isinstance(counts[0], str) or not 0 <= counts[0] <= MOST_INPUTS:
            raise ValueError(f"{group.kind} must be followed by the number of variables, up to {MOST_INPUTS:,}.")
        group.count = int(counts[0])
    return groups, correlation


def _joined(tokens: list[str]) -> list[str]:
    """The tokens with ``3 * 2.0`` and ``1 : 3`` as one each."""
    joined: list[str] = []
    for token in tokens:
        if joined and (token in "*:" or joined[-1][-1] in "*:"):
            joined[-1] += token
        else:
            joined.append(token)
    return joined


def _kind(word: str) -> str | None:
    """The kind of variable that a keyword stands for, which may be cut short."""
    matches = [kind for kind in _STEMS if kind.startswith(word)]
    return matches[0] if len(matches) == 1 else None


def _is_key_of(group: _Group, word: str) -> bool:
    """Whether a short word is a keyword that a group still lacks, as ``beta`` may be for ``betas``."""
    key = _full_key(word)
    has_betas = group.kind.partition("_")[0] in ("exponential", "beta", "gamma", "gumbel", "frechet", "weibull")
    return key in _KEYS and key not in group.values and (key != "betas" or has_betas)


def _full_key(word: str) -> str:
    """Keywords may be cut short, and older files put a stem in front, as in ``nuv_means``."""
    bare = re.sub(r"^[a-z]{2,4}v_", "", word)
    bare = "initial_state" if bare.startswith("initial") else bare
    matches = [key for key in _KEYS if key.startswith(bare)]
    return matches[0] if len(matches) == 1 else bare


def _values(token: str) -> list[float | str]:
    """Quoted text, a number, or a sequence ``low:high`` or ``low:step:high``. With ``3*`` in front, three times."""
    repeats, written = match.groups() if (match := re.fullmatch(r"(\d{1,7})\*(.+)", token)) else ("1", token)
    if written[0] in "'\"":
        return [written[1:-1]] * min(int(repeats), MOST_INPUTS)
    try:
        first, *others = (float(number) for number in written.lower().replace("d", "e").split(":"))
        step, last = (1.0, *others) if len(others) == 1 else others or (1.0, first)
        count = math.floor((last - first) / step + 1e-9) + 1 if others else 1
    except (ValueError, ArithmeticError):
        raise ValueError(f"{token!r} is not a number. Write each value out.") from None
    if not 0 < count * int(repeats) <= MOST_INPUTS**2:
        raise ValueError(f"{token!r} stands for no values, or for too many.")
    sequence: list[float | str] = [float(f"{first + k * step:.15g}") if k else first for k in range(count)]
    return sequence * int(repeats)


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
        nearest_to_zero = min(max(0.0, bounds.get("low", 0.0)), bounds.get("high", math.inf))
        default = sum(bounds.values()) / 2 if len(bounds) == 2 else nearest_to_zero
        return {"distribution": "constant", "value": given.get("initial_state", default)}
    if name.startswith("discrete_state"):
        return {"distribution": "constant", "value": given["initial_state"]}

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


def _pairs(entries: list[float | str], drafts: list[InputDraft], words: list[str]) -> list[tuple[str, str, float]]:
    """The copula's correlations. Dakota's method, among the other ``words``, says what its matrix holds."""
    if not entries:
        return []
    if len(entries) != len(drafts) ** 2:
        raise ValueError(f"{_CORRELATION} has {len(entries)} entries, for {len(drafts)} uncertain variables.")
    matrix = np.array(entries, dtype=float).reshape(len(drafts), -1)
    are_ranks = not any(map(_TAKE_PEARSON.fullmatch, words)) and any(word in _SAMPLING for word in words)
    pairs = []
    for i, j in np.argwhere(np.triu(matrix, 1)):
        value = 2 * np.sin(np.pi * matrix[i, j] / 6) if are_ranks else _from_pearson(matrix[i, j], drafts[i], drafts[j])
        pairs.append((drafts[i].name, drafts[j].name, round(value, 6)))
    return pairs


def _from_pearson(correlation: float, *pair: InputDraft) -> float:
    subject = f"The correlation of {pair[0].name} and {pair[1].name}"
    if not all(draft.entries for draft in pair):
        raise ValueError(f"{subject} can't be converted, since a distribution has no match here.")
    first, second = (marginal_and_family(draft.entries)[0] for draft in pair)
    return about(subject, copula_correlation, first, second, correlation)
