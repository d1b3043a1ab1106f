"""A copy of a solver's files, so that all runs of a study use them as they were at its start."""

import dataclasses
import shutil
from contextlib import suppress
from pathlib import Path

from torchpce.study.simulators.simulator_file import SimulatorFile

#: How the name of a snapshot's folder starts.
PREFIX = ".snapshot-"


def snapshot(file: SimulatorFile, folder: Path) -> SimulatorFile:
    """Copy what a simulator file names to an empty folder, and return the file that names the copies."""
    sources = {}
    for number, (name, source) in enumerate(file.sources.items()):
        sources[name] = folder / f"file-{number}"
        (shutil.copytree if source.is_dir() else shutil.copy)(source, sources[name])
    found = dict(file.found)
    for position, path in file.own_programs.items():
        if position or not Path(path).is_symlink():  # A link to a program stands for an installed one.
            found[position] = str(_copy_among_neighbours(Path(path).resolve(), folder / f"argument-{position}"))
    return dataclasses.replace(file, sources=sources, found=found)


def _copy_among_neighbours(path: Path, root: Path) -> Path:
    """Copy a file that may look for others beside it or one folder up. Links stand for those."""
    copy = root / path.parent.name / path.name
    copy.parent.mkdir(parents=True)
    shutil.copy(path, copy)
    for original, mirror in ((path.parent, copy.parent), (path.parent.parent, root)):
        with suppress(OSError):
            for neighbour in original.iterdir():
                if not (mirror / neighbour.name).exists():
                    (mirror / neighbour.name).symlink_to(neighbour)
    return copy
