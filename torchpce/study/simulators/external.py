"""``ExternalSimulator``: a program with a text deck, as a function of its inputs."""

import copy
import hashlib
import itertools
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import InputWarning, about, listing, warn
from torchpce.inputs import Categorical, Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.study.simulators import logs
from torchpce.study.simulators.calls import RunError, RunOutputs
from torchpce.study.simulators.kept_results import keep_results, kept_results, modification_times
from torchpce.study.simulators.output_readers import STDERR, STDOUT
from torchpce.study.simulators.processes import run_program
from torchpce.study.simulators.rounding import finest_format, rounded
from torchpce.study.simulators.simulator_file import read_simulator_file
from torchpce.study.simulators.snapshot import PREFIX, snapshot
from torchpce.study.simulators.templates import Value

# Up to here, a float holds every whole number.
_LARGEST_WHOLE = 2**53
# A file of this name in a snapshot tells a cluster's workers to stop.
_STOP = "stop"


class ExternalSimulator:
    """The program that a simulator file describes, for ``evaluate`` and ``learn``.

    Called with one point, it fills in the templates in a new folder, runs the program there, and returns the outputs by
    name. Every mistake that shows without a run is an error on construction.

    Args:
        path: The simulator file.
        inputs: The inputs, whose names the placeholders have.
        folder: Where the runs' folders go; by default ``runs`` beside the file. A cluster's workers must see it too.
        keep: Whether the folders of runs that succeed stay. Those of failed runs always do.

    Examples:
        >>> import sys
        >>> from pathlib import Path
        >>> import torchpce as tp
        >>> _ = Path("deck.py").write_text("print('area =', {{side}} ** 2)")
        >>> _ = Path("simulator.toml").write_text(f'''
        ... command = ['{sys.executable}', 'deck.py']
        ... templates = ['deck.py']
        ... outputs.area.pattern = 'area = (.+)'
        ... ''')
        >>> simulator = tp.ExternalSimulator("simulator.toml", tp.Inputs({"side": tp.Uniform(1, 4)}))
        >>> simulator([3.0])
        {'area': 9.0}
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: Inputs | Mapping[str, object],
        *,
        folder: str | os.PathLike[str] | None = None,
        keep: bool = False,
    ) -> None:
        self.inputs = as_inputs(inputs)
        self.file = about(os.fspath(path), read_simulator_file, path)
        self.folder = Path(Path(path).parent / "runs" if folder is None else folder).absolute()
        self.keep = keep
        self.keeps_results = False  # Whether what each run wrote goes to an archive, for ``read_again``.
        self._stopped = threading.Event()
        self._snapshot: Path | None = None
        self._formats: dict[str, str] = {}

        typical = self._values(self.inputs.sample(1, random_state=0)[0])
        for template in (*self.file.templates.values(), *self.file.command):
            template.check(typical)
        self._formats = self._finest_formats()
        used = self.file.placeholders(self.inputs.names)
        if not used:
            raise ValueError(
                f"{os.fspath(path)}: no template has a placeholder, such as {{{{{self.inputs.names[0]}}}}}."
            )
        unused = [name for name in self.inputs.names if name not in used and not self.inputs[name].is_constant]
        if unused:
            warn(f"No template has a placeholder for {listing(unused)}, so the program never sees that.", InputWarning)
        for output in self.file.outputs:
            if output.name in self.inputs.names:
                raise ValueError(f"{os.fspath(path)}: {output.name} is an input, so it can't be an output too.")

    def __call__(self, point: Any) -> dict[str, float]:
        """The outputs at a ``(d,)`` point, or at one with labels. A unit follows its output's name in brackets."""
        values = self._values(point)
        folder = self._new_folder(self.folder_name(point))
        self._prepare(folder, values)
        command = [self.file.found.get(k) or argument.filled(values) for k, argument in enumerate(self.file.command)]
        if 0 not in self.file.found:
            command[0] = str(folder / command[0])
        log_paths = (folder / STDOUT, folder / STDERR)

        before = modification_times(folder) if self.keeps_results else {}

        cause = run_program(command, folder, log_paths, self.file.timeout, self._is_stopped)
        outputs = RunOutputs()
        outputs.folder = folder.name
        if cause is None:
            if self.keeps_results:
                keep_results(folder, self._archive(folder.name), self._read_files, before)
            try:
                outputs.update(self._read_outputs(folder))
            except ValueError as error:
                cause = str(error).removesuffix(".")
        if cause is None and not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
            return outputs

        written = [path for path in log_paths if path.is_file()]
        for path in written:
            logs.shorten(path)
        if cause is None:
            return outputs
        lines = [line for path in written for line in logs.last_lines(path)]
        ending = f"Its log ends: {' | '.join(lines)}" if lines else "It printed nothing."
        failure = RunError(f"{cause}. Its folder is {folder.name}. {ending}")
        failure.folder = folder.name
        raise failure

    def rounded(self, X: Any) -> FloatArray:
        """``(n, d)`` points as the program gets them, after the templates' formats. Fit a model to these."""
        points = to_numpy(self.inputs.columns(X)).copy()
        for name, style in self._formats.items():
            i = self.inputs.index(name)
            points[:, i] = [rounded(value, style, self.inputs[i]) for value in points[:, i].tolist()]
        return points

    @contextmanager
    def frozen(self) -> Iterator[Self]:
        """Yield this simulator with a copy of its files, which no later edit reaches. ``evaluate`` runs on that."""
        if self._snapshot is not None:
            yield self
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=PREFIX, dir=self.folder, ignore_cleanup_errors=True) as folder:
            Path(folder).chmod(self.folder.stat().st_mode)  # A cluster's workers may be another user.
            simulator = copy.copy(self)
            simulator._stopped = self._stopped
            simulator._snapshot = Path(folder)
            simulator.file = snapshot(self.file, simulator._snapshot)
            yield simulator

    def read_again(self, name: str, has_succeeded: bool) -> dict[str, float] | None:
        """The outputs of the run in the folder ``name``, or ``None`` if what they are read from was not kept."""
        with kept_results(self._archive(name), self._read_files) as folder:
            if folder is None and has_succeeded and (self.folder / name).is_dir():
                folder = self.folder / name
            return None if folder is None else self._read_outputs(folder)

    def check(self, X: FloatArray) -> None:
        """Refuse ``(n, d)`` points if any has a value that does not fit its field."""
        for extremes in (X.min(axis=0), X.max(axis=0), X[np.abs(X).argmin(axis=0), np.arange(X.shape[1])]):
            for template in (*self.file.templates.values(), *self.file.command):
                template.filled(self._values(extremes))

    def folder_name(self, point: Any) -> str:
        """The name of a point's folder. If that is taken, a number is added."""
        digest = hashlib.sha256(repr(self._values(point)).encode()).hexdigest()
        return f"run-{digest[:8]}"

    def stop(self) -> None:
        """End the runs that other threads or a cluster's workers are in, and start no more."""
        self._stopped.set()
        if self._snapshot is not None:
            with suppress(OSError):
                (self._snapshot / _STOP).touch()

    def _is_stopped(self) -> bool:
        is_told = self._snapshot is not None and ((self._snapshot / _STOP).exists() or not self._snapshot.exists())
        return self._stopped.is_set() or is_told

    @property
    def _read_files(self) -> set[str]:
        return {output.file for output in self.file.outputs}

    def _archive(self, name: str) -> Path:
        return self.folder / "results" / f"{name}.zip"

    def _finest_formats(self) -> dict[str, str]:
        """The format in which the program gets each continuous input."""
        styles: dict[str, list[str]] = {}
        for template in (*self.file.templates.values(), *self.file.command):
            for name, style in template.formats(self.inputs.names):
                if name and not isinstance(self.inputs[name], Categorical):
                    styles.setdefault(name, []).append(style)
        finest = {name: finest_format(name, self.inputs[name], list(dict.fromkeys(styles[name]))) for name in styles}
        return {name: style for name, style in finest.items() if not self.inputs[name].is_discrete}

    def _values(self, point: Any) -> dict[str, Value]:
        """Each input's value or label. Those of a discrete input are whole numbers where they can be."""
        row = to_numpy(self.inputs.columns(point))
        if row.ndim != 1:
            raise ValueError(f"A program runs one point at a time; got shape {row.shape}.")
        row = self.rounded(row[None])[0]
        values: dict[str, Value] = {}
        for name, marginal, value in zip(self.inputs.names, self.inputs.marginals, row.tolist(), strict=True):
            is_whole = marginal.is_discrete and value.is_integer() and abs(value) < _LARGEST_WHOLE
            values[name] = int(value) if is_whole else value
            if isinstance(marginal, Categorical):
                values[name] = marginal.labels_at([value])[0]
        return values

    def _new_folder(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        candidates = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        while True:
            folder = self.folder / next(candidates)
            if self._archive(folder.name).exists():
                continue
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            return folder

    def _prepare(self, folder: Path, values: dict[str, Value]) -> None:
        """Templates come last, since one may lie in a folder that is copied."""
        for name, source in sorted(self.file.sources.items(), key=lambda entry: entry[0] in self.file.templates):
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, target, dirs_exist_ok=True)
            elif name in self.file.templates:
                self.file.templates[name].write(values, target)
                shutil.copymode(source, target)
            else:
                shutil.copy(source, target)
        for output in self.file.outputs:
            if output.file not in self.file.templates:  # An earlier result may have come along in a copied folder.
                (folder / output.file).unlink(missing_ok=True)

    def _read_outputs(self, folder: Path) -> dict[str, float]:
        outputs = {}
        for output in self.file.outputs:
            unit = self.file.units.get(output.name)
            for name, value in output.read(folder).items():
                if not math.isfinite(value):
                    raise ValueError(f"{name} is {value}")
                outputs[f"{name} ({unit})" if unit else name] = value
        return outputs

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_stopped"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _stopped=threading.Event())


def frozen(simulator: Any) -> AbstractContextManager[Any]:
    """Return the context in which a program's files stay as they are. Any other simulator has none."""
    return simulator.frozen() if isinstance(simulator, ExternalSimulator) else nullcontext(simulator)


def as_run(simulator: object, X: FloatArray) -> FloatArray:
    """Return ``(n, d)`` points as a simulator gets them."""
    return simulator.rounded(X) if isinstance(simulator, ExternalSimulator) else X
