import subprocess
import sys
import time

import numpy as np
import pytest

import torchpce as tp

X = np.arange(24.0).reshape(12, 2)
STUDY = """
import sys, time, numpy as np, torchpce as tp
def simulator(x):
    while x[0] == 14:
        open(sys.argv[1] + ".stuck", "w").close()
        time.sleep(60)
    return x[0] / 3
tp.evaluate(simulator, np.arange(24.0).reshape(12, 2), journal=sys.argv[1])
"""


def test_a_killed_study_loses_and_repeats_nothing(tmp_path):
    journal, called = tmp_path / "journal", []
    with subprocess.Popen([sys.executable, "-c", STUDY, journal]) as process:
        try:
            while process.poll() is None and not (tmp_path / "journal.stuck").exists():
                time.sleep(0.05)
            with pytest.raises(ValueError, match="in use by another study"):
                tp.evaluate(np.sum, X, journal=journal)
        finally:
            process.kill()
    with journal.open("ab") as file:
        file.write(b'{"row": 7, "y": 4.6')
    y = tp.evaluate(lambda x: called.append(x[0]) or x[0] / 3, X, journal=journal)
    np.testing.assert_array_equal(y, X[:, 0] / 3)
    assert called == [14, 16, 18, 20, 22]
    assert len(tp.read_journal(journal).runs) == 12


def test_other_files_are_refused_and_left_alone(tmp_path):
    journal = tmp_path / "journal"
    tp.evaluate(np.sum, X, journal=journal)
    whole = journal.read_text()
    for text, points, cause in (
        (whole, X + 1e-6, "another design"),
        (whole, X[:5], "another design"),
        ("a,b\n1,2\n", X, "not a torchpce journal"),
        (whole.replace('"version": 1', '"version": 2'), X, "version 2"),
        (whole.replace('"row": 4', '"ro'), X, "damaged in line 6"),
    ):
        journal.write_text(text)
        with pytest.raises(ValueError, match=cause):
            tp.evaluate(np.sum, points, journal=journal)
        assert journal.read_text() == text
