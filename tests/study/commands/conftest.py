import sys

import pytest

from tests.study.commands.small_solver import INPUTS, SOLVER


@pytest.fixture
def solver(tmp_path, monkeypatch):
    """Sets up a study in a folder with spaces, whose solver does something ``before`` it answers."""
    folder = tmp_path / "a study; $HOME"
    folder.mkdir()
    monkeypatch.chdir(folder)

    def write(before="", more="", deck="{{a}} {{ b }}\n", timeout=60):
        (folder / "my solver.py").write_text(SOLVER.format(calls=str(folder / "calls"), before=before))
        (folder / "my deck.txt").write_text(deck)
        (folder / "inputs.toml").write_text(INPUTS)
        (folder / "simulator.toml").write_text(
            f"command = ['{sys.executable}', '-S', 'my solver.py']\ntemplates = ['my deck.txt']\ntimeout = {timeout}\n"
            f"[outputs.y]\npattern = 'y = (\\S+)'\n{more}"
        )
        return folder

    return write
