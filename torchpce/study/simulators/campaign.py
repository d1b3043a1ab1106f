"""All the runs behind one table: making those that are missing, and writing the table from the journals."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import held_warnings
from torchpce.study.simulators.evaluate import evaluate
from torchpce.study.simulators.external import ExternalSimulator, RunError
from torchpce.study.simulators.journal import Run, batch_path
from torchpce.study.simulators.study_folder import StudyFolder
from torchpce.study.tables.table import WEIGHTS
from torchpce.study.tables.writing import Cells, point_columns, table_as_text

# With one run in four failing, five in a row do so once in a thousand studies.
_FAILURES_TO_GIVE_UP = 5


@dataclass(frozen=True)
class Campaign:
    """A simulator, the folder of its study, and what runs it.

    Attributes:
        retry_failed: Whether runs that failed before are made again. They always are if none has succeeded.
    """

    simulator: ExternalSimulator
    study: StudyFolder
    executor: Executor
    retry_failed: bool

    def designed(self) -> FloatArray:
        """The ``(n, d)`` points of all batches so far."""
        return np.vstack([np.zeros((0, len(self.simulator.inputs))), *(each.X for each in self.study.journals())])

    def complete(self, count: int, more_points: Callable[[int, int], FloatArray]) -> None:
        """Finish the batches so far, and add one of ``more_points(start, count)`` if they have too few."""
        batches = [journal.X for journal in self.study.journals()]
        start = sum(map(len, batches))
        if start < count:
            batches.append(more_points(start, count - start))
            self.simulator.check(batches[-1])
        retries = self.retry_failed or not self.study.has_results()
        for number, points in enumerate(batches):
            had_failures = any(journal.errors for journal in self.study.journals()[number : number + 1])
            self._run(number, points, retry_failed=False)  # New points first: the others may be bound to fail.
            if retries and had_failures:
                self._run(number, points, retry_failed=True)

    def _run(self, number: int, points: FloatArray, retry_failed: bool) -> None:
        patience = None if self.study.has_results() else _FAILURES_TO_GIVE_UP
        journal = batch_path(self.study.path, number)
        with held_warnings():  # The table lists the failures.
            evaluate(self.simulator, points, self.executor, journal, retry_failed=retry_failed, give_up_after=patience)

    def write_table(self, weights: FloatArray | None) -> list[str]:
        """Write the runs that have ended, if any succeeded. Returns each one's error, which is empty if it has none."""
        ended = [(each.X[row], run) for each in self.study.journals() for row, run in sorted(each.runs.items())]
        forms = Counter(run.names for _, run in ended if not run.error)
        if not forms:
            return []
        names = forms.most_common(1)[0][0] or ()
        errors = [_error_of(run, names) for _, run in ended]
        X = np.array([point for point, _ in ended])
        y = np.array(
            [np.full(len(names), np.nan) if error else run.y for error, (_, run) in zip(errors, ended, strict=True)]
        )

        columns = point_columns(self.simulator.inputs, X)
        if weights is not None and len(weights) == len(X):
            columns[WEIGHTS] = weights
        columns |= zip(names, y.T, strict=True)
        notes: dict[str, Cells] = {}
        if any(errors):
            notes = {"status": ["failed" if error else "ok" for error in errors], "log": errors}
        if self.simulator.keep:
            notes["folder"] = [self.simulator.folder_name(point) for point in X]
        columns |= {f"run_{name}" if name in columns else name: cells for name, cells in notes.items()}
        self.study.write_table(table_as_text(columns).encode(errors="replace"))
        return errors


def without_error_class(message: str) -> str:
    """A run's error as a person reads it."""
    return message.replace(f"{RunError.__name__}: ", "")


def _error_of(run: Run, usual_names: tuple[str, ...]) -> str:
    if run.error:
        return without_error_class(run.error)
    if run.names != usual_names:
        return "Its series has other rows than in most runs. Choose the same for all, with axis and at."
    return ""
