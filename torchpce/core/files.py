"""Writing a file so that a crash leaves the old one or the new one, never half of either."""

import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Write beside the file, then take its place and its permissions."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced; a folder raises.
        Path(path).write_bytes(data)
        return
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else 0o600  # Nobody else may open it before it has the old one's permissions.
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(old, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """As far as we may: only root can give a file away, and some disks have no modes."""
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, *owner)
    with suppress(OSError):
        os.chmod(path, stat.S_IMODE(old.st_mode))
