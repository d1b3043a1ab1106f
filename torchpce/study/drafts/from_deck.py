"""Drafts from a deck's placeholders: of the inputs file, and of the simulator file."""

from pathlib import PurePath

from torchpce.core.toml import toml_value
from torchpce.study.drafts.draft import Draft, InputDraft


def draft_from_placeholders(names: list[str]) -> Draft:
    """A deck does not say how its inputs vary, so nothing runs until the user has."""
    advice = (
        "Give each input's distribution: fill in mean and std, and remove the # before them. A tolerance is "
        'distribution = "uniform" with low and high. unit = "mm" names a unit.'
    )
    return Draft([advice], [InputDraft(name) for name in names])


def simulator_draft(deck: str) -> str:
    """A simulator file for a deck at this path, seen from that file."""
    inside = PurePath(deck).name if ".." in PurePath(deck).parts or PurePath(deck).anchor else deck
    suffix = PurePath(deck).suffix.lower()
    command = ["your-solver", inside]
    file_line = '# file = "results.txt"'
    if suffix in (".cir", ".sp", ".spice", ".net", ".ckt"):
        command = ["ngspice", "-b", inside]
    elif suffix == ".inp":
        command = ["ccx", "-i", inside[: -len(suffix)]]
        file_line = f"file = {toml_value(inside[: -len(suffix)] + '.dat')}"
    lines = [
        "# The program and its arguments. Each run gets a folder of its own, and no shell is involved.",
        f"command = {toml_value(command)}",
        "# These are copied to that folder, with each {{name}} replaced by its value.",
        f"templates = {toml_value([deck])}",
        "# files = []    # These are copied as they are.",
        "# timeout = 60  # In seconds.",
        "",
        "# One table for each output. Put its name in place of result, here and in the pattern.",
        "[outputs.result]",
        "# The number is what the brackets hold in the last match: in what the program prints, or in a file.",
        r"pattern = 'result\s*=\s*(\S+)'",
        file_line,
        '# unit = "V"',
    ]
    return "\n".join(lines) + "\n"
