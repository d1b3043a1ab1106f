"""What a run's program wrote, in a zip archive, so that its outputs can be read in another way without a new run."""

import json
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

# The most bytes of a file that outputs are read from, and of all the other files together.
_MOST_NEEDED = 2**26
_MOST_OTHERS = 2**22
# The member that lists the files that were too large.
_LEFT_OUT = ".left-out.json"


def keep_results(folder: Path, archive: Path, needed: Collection[str], since: dict[Path, int]) -> None:
    """Write the files that differ from the ``modification_times`` before the run. The smallest come first."""
    written = [path for path, time in modification_times(folder).items() if since.get(path) != time]
    sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in written}
    sizes |= {name: (folder / name).stat().st_size for name in needed if (folder / name).is_file()}
    room = _MOST_OTHERS
    left_out = []
    archive.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as file:
        for name in sorted(sizes, key=sizes.__getitem__):
            if sizes[name] > (_MOST_NEEDED if name in needed else room):
                left_out.append(name)
                continue
            file.write(folder / name, name)
            room -= 0 if name in needed else sizes[name]
        file.writestr(_LEFT_OUT, json.dumps(left_out))


def modification_times(folder: Path) -> dict[Path, int]:
    """Return when each file in a folder was last written."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@contextmanager
def kept_results(archive: Path, needed: Collection[str]) -> Iterator[Path | None]:
    """Yield a folder with the ``needed`` files that a run wrote, or ``None`` if they were not kept."""
    if not zipfile.is_zipfile(archive):
        yield None
        return
    with zipfile.ZipFile(archive) as file, tempfile.TemporaryDirectory() as folder:
        file.extractall(folder, set(needed) & set(file.namelist()))
        yield Path(folder) if set(needed).isdisjoint(json.loads(file.read(_LEFT_OUT))) else None
