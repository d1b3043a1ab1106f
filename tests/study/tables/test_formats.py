import pytest

from tests.study.tables.samples import read
from torchpce.study.tables.source import MOST_BYTES


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "runs").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    with pytest.raises(ValueError, match="up to 250 MB"):
        read(tmp_path / "runs")
