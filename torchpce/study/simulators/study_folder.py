"""The folder beside a table of runs: their journals, the folders that were kept, and a record of what was run.

The record is ``study.json``: ``{"format": "torchpce-study", "version": 1, "parts": {...}, "tables": [...]}``. It has a
checksum for each part that the outputs depend on, by name, and for each table that was written.
"""

import hashlib
import itertools
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchpce.core.errors import listing
from torchpce.core.files import write_atomically
from torchpce.study.simulators.external import ExternalSimulator
from torchpce.study.simulators.journal import Journal, Run, batch_path, has_design, open_journal, read_journal
from torchpce.study.simulators.journal import record as record_runs
from torchpce.study.simulators.locks import locked
from torchpce.study.simulators.output_readers import PatternOutput
from torchpce.study.simulators.snapshot import PREFIX

_FORMAT = "torchpce-study"
_VERSION = 1
_OUTPUT = "the output "


class StudyFolder:
    """The folder of the table at a path: ``runs.csv.runs`` for ``runs.csv``."""

    def __init__(self, table: str) -> None:
        self.table = Path(table)
        self.path = Path(f"{table}.runs")
        self._record_path = self.path / "study.json"

    def journals(self) -> list[Journal]:
        """Those of the batches so far."""
        paths = (batch_path(self.path, number) for number in itertools.count())
        return [read_journal(path) for path in itertools.takewhile(has_design, paths)]

    def has_results(self) -> bool:
        """Whether any run has succeeded."""
        return any(not run.error for journal in self.journals() for run in journal.runs.values())

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the study, so that no other command runs it."""
        self._check_table(self._record())
        self.path.mkdir(exist_ok=True)
        with locked(str(self.path / "lock")):
            for abandoned in self.path.glob(f"{PREFIX}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            yield

    def settle(self, parts: dict[str, str], read_again: Callable[[], list[list[Run]] | None]) -> None:
        """Record the ``parts`` that the runs depend on. Any results so far must have the same, but for the outputs.

        ``read_again`` gives each batch's runs with the outputs as they are now read, or ``None`` if it can't.
        """
        record = self._record()
        stored = record["parts"]
        changed = [name for name in stored | parts if stored.get(name) != parts.get(name)]
        if not changed:
            return
        of_runs = [name for name in changed if not name.startswith(_OUTPUT)]
        batches = None if of_runs else read_again()
        if batches is None and self.has_results():
            why = "" if of_runs else " What the outputs are now read from was not kept."
            raise ValueError(
                f"Since the runs in {self.path} were made, there is a change in {listing(of_runs or changed)}.{why} "
                "Undo it to go on with those runs, or start a new study with another -o."
            )
        if batches is None:
            for number in reversed(range(len(self.journals()))):
                batch_path(self.path, number).unlink()
            shutil.rmtree(self.path / "results", ignore_errors=True)
        else:  # After a crash in between, the outputs count as changed whatever they are.
            others = {name: checksum for name, checksum in parts.items() if not name.startswith(_OUTPUT)}
            self._write_record(record | {"parts": others})
            for number, (journal, runs) in enumerate(zip(self.journals(), batches, strict=True)):
                with open_journal(batch_path(self.path, number), journal.X) as (_, file):
                    record_runs(file, runs)
        self._write_record(record | {"parts": parts})

    def write_table(self, data: bytes) -> None:
        """The record comes first, so that a crash in between leaves a table that it knows."""
        record = self._record()
        self._check_table(record)
        self._write_record(record | {"tables": sorted({*record["tables"], _checksum(data)})})
        write_atomically(self.table, data)

    def _check_table(self, record: dict[str, Any]) -> None:
        if self.table.is_file() and self.table.stat().st_size and _file_checksum(self.table) not in record["tables"]:
            raise ValueError(
                f"{self.table} exists, and is not as this study wrote it. It was left as it is. Move it away, or "
                "choose another -o."
            )

    def _record(self) -> dict[str, Any]:
        if not self._record_path.exists():
            if has_design(batch_path(self.path, 0)):
                raise ValueError(f"{self.path} has journals, but no record of what was run. Choose another -o.")
            return {"format": _FORMAT, "version": _VERSION, "parts": {}, "tables": []}
        try:
            record: dict[str, Any] = json.loads(self._record_path.read_bytes())
            version = int(record["version"]) if record["format"] == _FORMAT else 0
            is_whole = isinstance(record["parts"], dict) and isinstance(record["tables"], list)
        except (ValueError, KeyError, TypeError):
            version = 0
            is_whole = False
        if version > _VERSION:
            raise ValueError(f"{self._record_path} has version {version}; this torchpce reads {_VERSION}. Upgrade it.")
        if version < 1 or not is_whole:
            raise ValueError(f"{self._record_path} is damaged, or torchpce did not write it. Choose another -o.")
        return record

    def _write_record(self, record: dict[str, Any]) -> None:
        write_atomically(self._record_path, json.dumps(record, indent=2).encode())


def parts_of(simulator: ExternalSimulator) -> dict[str, str]:
    """A checksum of all that a run's outputs depend on. The time-out and an installed program are not among that."""
    inputs = simulator.inputs
    file = simulator.file
    described: dict[str, object] = {
        "the inputs' order": inputs.names,
        "the correlation": None if inputs.correlation is None else inputs.correlation.tolist(),
        "the command": [argument.text for argument in file.command],
    }
    for name in inputs.names:
        described[f"the input {name}"] = [inputs[name].name, inputs[name].parameters]
    for output in file.outputs:
        way = output.pattern.pattern if isinstance(output, PatternOutput) else [output.column, output.axis, output.at]
        after = None if isinstance(output, PatternOutput) or output.after is None else output.after.pattern
        options = [after, output.decimal] if after or output.decimal else []  # Earlier records have neither.
        described[_OUTPUT + output.name] = [output.file, way, file.units.get(output.name), *options]
    for name, source in file.sources.items():
        members = sorted(source.rglob("*")) if source.is_dir() else [source]
        described[name] = [_file_checksum(member) for member in members if member.is_file()]
    for position, path in file.own_programs.items():
        described[file.command[position].text] = [_file_checksum(Path(path))]
    return {name: _checksum(json.dumps(value).encode()) for name, value in described.items()}


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _file_checksum(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
