"""All the runs behind one table: making those that are missing, and writing the table from the journals."""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import held_warnings
from torchpce.study.simulators.calls import RunError
from torchpce.study.simulators.common_steps import on_common_steps
from torchpce.study.simulators.evaluate import evaluate
from torchpce.study.simulators.external import ExternalSimulator
from torchpce.study.simulators.journal import Run, batch_path
from torchpce.study.simulators.output_readers import ColumnOutput
from torchpce.study.simulators.study_folder import StudyFolder
from torchpce.study.tables.writing import Cells, point_columns, table_as_text

# With one run in four failing, five in a row do so once in a thousand studies.
_FAILURES_TO_GIVE_UP = 5


@dataclass(frozen=True)
class Campaign:
    """A simulator, the folder of its study, and what runs it.

    Attributes:
        retry_failed: Whether runs that failed before are made again. They always are if none has succeeded.
        notes: What was done beside the runs, in sentences.
    """

    simulator: ExternalSimulator
    study: StudyFolder
    executor: Executor
    retry_failed: bool
    notes: list[str] = field(default_factory=list)

    def designed(self) -> FloatArray:
        """The ``(n, d)`` points of all batches so far."""
        return np.vstack([np.zeros((0, len(self.simulator.inputs))), *(each.X for each in self.study.journals())])

    def complete(self, count: int, more_points: Callable[[int, int], FloatArray]) -> None:
        """Finish the batches so far, and add one of ``more_points(start, count)`` if they have too few."""
        batches = [journal.X for journal in self.study.journals()]
        start = sum(map(len, batches))
        if start < count:
            batches.append(self.simulator.rounded(more_points(start, count - start)))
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

    def read_again(self) -> list[list[Run]] | None:
        """Each batch's runs with the outputs as they are read now, or ``None`` if that needs what was not kept."""
        batches = []
        for journal in self.study.journals():
            runs = []
            for row, run in journal.runs.items():
                again = self._read_again(run, self._folder_of(run, journal.X[row]))
                if again is None and not run.error:
                    return None
                runs += [] if again is None else [again]
            batches.append(runs)
        errors = [run.error for runs in batches for run in runs]
        if not errors or (all(errors) and self.retry_failed and not self.study.has_results()):
            return None
        if all(errors):
            raise ValueError(f"As the outputs are now read, no finished run has them. {errors[0]} Nothing was changed.")
        self.notes.append(f"Read the outputs of {len(errors)} runs again, from what their solver wrote.")
        return batches

    def _read_again(self, run: Run, folder: str) -> Run | None:
        try:
            outputs = self.simulator.read_again(folder, has_succeeded=not run.error)
        except ValueError as error:
            return Run(run.row, error=f"{str(error).removesuffix('.')}.", folder=folder)
        return None if outputs is None else Run(run.row, np.array([*outputs.values()]), tuple(outputs), folder=folder)

    def _folder_of(self, run: Run, point: FloatArray) -> str:
        return run.folder or self.simulator.folder_name(point)  # Journals up to release 0.2.0 name none.

    def write_table(self, carried: Mapping[str, list[Any]]) -> list[str]:
        """Write the runs that have ended, if any succeeded. Returns each one's error, which is empty if it has none.

        ``carried`` are further columns of the design, with an entry for each of its points.
        """
        journals = self.study.journals()
        starts = np.cumsum([0, *(len(journal.X) for journal in journals)])
        places = [start + row for start, journal in zip(starts, journals, strict=False) for row in sorted(journal.runs)]
        runs = self._on_common_steps([run for journal in journals for _, run in sorted(journal.runs.items())])
        forms = Counter(run.names for run in runs if not run.error)
        if not forms:
            return []
        names = forms.most_common(1)[0][0] or ()
        errors = [_error_of(run, names) for run in runs]
        X = self.simulator.rounded(self.designed()[places])
        y = np.array([np.full(len(names), np.nan) if error else run.y for error, run in zip(errors, runs, strict=True)])

        columns = point_columns(self.simulator.inputs, X)
        for name, cells in carried.items():
            if name not in names:
                columns[name] = [cells[place] if place < len(cells) else None for place in places]
        columns |= zip(names, y.T, strict=True)
        notes: dict[str, Cells] = {}
        if any(errors):
            notes = {"status": ["failed" if error else "ok" for error in errors], "log": errors}
        if self.simulator.keep:
            folders = map(self._folder_of, runs, X)
            notes["folder"] = [name if (self.simulator.folder / name).is_dir() else "" for name in folders]
        columns |= {f"run_{name}" if name in columns else name: cells for name, cells in notes.items()}
        self.study.write_table(table_as_text(columns).encode(errors="replace"))
        return errors

    def _on_common_steps(self, runs: list[Run]) -> list[Run]:
        file = self.simulator.file
        for output in file.outputs:
            has_own_steps = isinstance(output, ColumnOutput) and output.axis is not None and not output.at
            if has_own_steps and (moved := on_common_steps(runs, output.name, file.units.get(output.name))):
                runs = moved
                self.notes.append(
                    f"The runs have {output.name} at different steps, so it was interpolated at common ones. To "
                    "choose them, add at to the simulator file and repeat the command. That repeats no run."
                )
        return runs


def without_error_class(message: str) -> str:
    """A run's error as a person reads it."""
    return message.replace(f"{RunError.__name__}: ", "")


def _error_of(run: Run, usual_names: tuple[str, ...]) -> str:
    if run.error:
        return without_error_class(run.error)
    if run.names != usual_names:
        return "Its series has other rows than in most runs. Choose the same for all, with axis and at."
    return ""
