"""``Finding``: a reason why the runs may not answer the question."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """A flaw in the runs, which the error on runs left out can't show.

    Attributes:
        kind: A fixed word for its cause, such as ``"range"`` or ``"crash_code"``.
        message: The cause, what it makes unreliable, and what to do.
        inputs: The names of the inputs that it is about.
        rows: The rows that it is about, counted from 0 in the data that was given to ``fit``.
        outputs: The names of the outputs that it affects. Empty for all.
    """

    kind: str
    message: str
    inputs: list[str] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
