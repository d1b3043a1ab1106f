"""``Draft``: an inputs file to edit, as commented text."""

import hashlib
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

from torchpce.core.text import WIDTH
from torchpce.core.toml import toml_key, toml_value
from torchpce.inputs.toml_file import DISTRIBUTIONS
from torchpce.study.targets import Kind, file_ends

_SEAL = "# torchpce init replaces this file only while it is as it was written: "
#: What a draft from a table of runs says of itself.
ALL_GUESSED = "Every distribution is a guess from the runs. All results will depend on them."


@dataclass
class InputDraft:
    """One input's entries, with a comment. Without ``entries``, the user has to give its distribution."""

    name: str
    entries: dict[str, object] = field(default_factory=dict)
    comment: str = ""
    unit: str = ""
    is_guess: bool = False


@dataclass
class Draft:
    """The inputs, under some sentences on where they came from.

    Attributes:
        correlations: Pairs of names, each with its correlation.
        is_correlation_a_guess: Whether those are written as comments.
    """

    sentences: list[str]
    inputs: list[InputDraft]
    correlations: list[tuple[str, str, float]] = field(default_factory=list)
    is_correlation_a_guess: bool = False

    def text(self) -> str:
        """The file. Its last line has a checksum of the rest."""
        choices = (
            f"Distributions: {', '.join(DISTRIBUTIONS)}. A normal or lognormal one takes mean and std, a uniform one "
            "low and high, and a triangular one low, mode and high. The manual has the others."
        )
        blocks = ["\n".join(map(comment, [*self.sentences, choices])), *map(_input_block, self.inputs)]
        if self.correlations:
            blocks.append(self._correlation_block())
        blocks.append(comment("The next line only protects your edits from being overwritten. You may delete it."))
        body = "\n\n".join(blocks) + "\n"
        return f"{body}{_seal(body.encode())}\n"

    def _correlation_block(self) -> str:
        lines = ["[correlation]", "pairs = [", *(f"  {toml_value(list(pair))}," for pair in self.correlations), "]"]
        if not self.is_correlation_a_guess:
            return "\n".join(lines)
        advice = comment("These inputs are dependent in the runs. If they are in reality too, remove the # below.")
        return "\n".join([advice, *(f"# {line}" for line in lines)])


def comment(text: str) -> str:
    """Lines of comment. Nothing in the text can end them."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, WIDTH, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)


def _input_block(draft: InputDraft) -> str:
    lines = [f"[inputs.{toml_key(draft.name)}]"]
    if draft.comment:
        lines.append(comment(draft.comment))
    if draft.entries:
        lines += [f"{key} = {toml_value(value)}" for key, value in draft.entries.items()]
    else:
        lines += ['distribution = "normal"', "# mean =", "# std ="]
    if draft.unit:
        lines.append(f"unit = {toml_value(draft.unit)}")
    return "\n".join(lines)


def _seal(body: bytes) -> str:
    return _SEAL + hashlib.sha256(body).hexdigest()[:12]


def _is_unedited(path: str) -> bool:
    if _SEAL.encode() not in file_ends(path)[1]:
        return False
    body, mark, checksum = Path(path).read_bytes().rpartition(_SEAL.encode())
    return mark + checksum == f"{_seal(body)}\n".encode()


def holds_only_guesses(path: str) -> bool:
    """Whether a file is a draft from a table of runs that nobody has edited."""
    return Path(path).is_file() and _is_unedited(path) and ALL_GUESSED.encode() in Path(path).read_bytes()


UNEDITED_DRAFT = Kind("an unedited draft", _is_unedited)
