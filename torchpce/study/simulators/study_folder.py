"""The folder beside a table of runs: their journals, the folders that were kept, and a record of what was run.

The record is ``study.json``: ``{"format": "torchpce-study", "version": 1, "parts": {...}, "tables": [...]}``. It has a
checksum for each part that the outputs depend on, by name, and for each table that was written.
"""

import hashlib
import itertools
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchpce.core.errors import listing
from torchpce.core.files import write_atomically
from torchpce.study.simulators.external import ExternalSimulator
from torchpce.study.simulators.journal import Journal, batch_path, has_design, read_journal
from torchpce.study.simulators.locks import locked
from torchpce.study.simulators.output_readers import PatternOutput

_FORMAT = "torchpce-study"
_VERSION = 1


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
    def opened(self, parts: dict[str, str]) -> Iterator[None]:
        """Hold the study for runs that depend on these ``parts``. Any results so far must have the same."""
        self._check_table(self._record())
        self.path.mkdir(exist_ok=True)
        with locked(str(self.path / "lock")):
            record = self._record()
            stored = record["parts"]
            changed = [name for name in stored | parts if stored.get(name) != parts.get(name)]
            if changed and self.has_results():
                raise ValueError(
                    f"Since the runs in {self.path} were made, there is a change in {listing(changed)}. Undo it to go "
                    "on with those runs, or start a new study with another -o."
                )
            if changed:
                for number in reversed(range(len(self.journals()))):
                    batch_path(self.path, number).unlink()
                self._write_record(record | {"parts": parts})
            yield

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
        described[f"the output {output.name}"] = [output.file, way, file.units.get(output.name)]
    for name, source in file.sources.items():
        members = sorted(source.rglob("*")) if source.is_dir() else [source]
        described[name] = [_file_checksum(member) for member in members if member.is_file()]
    for position, path in file.found.items():
        written = file.command[position].text
        is_installed = position == 0 and (Path(written).is_absolute() or shutil.which(written) == path)
        if not is_installed:
            described[written] = [_file_checksum(Path(path))]
    return {name: _checksum(json.dumps(value).encode()) for name, value in described.items()}


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _file_checksum(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
