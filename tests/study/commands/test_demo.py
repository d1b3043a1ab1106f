from torchpce.study.cli import main


def test_demo_shows_exact_values(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--runs", "30", "--report", "demo.html"]) == 0
    report = (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert "The fit is good" in report
    assert "Error on runs left out" in report
    assert "0.3711" in capsys.readouterr().out
