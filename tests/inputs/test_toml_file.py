import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchpce as tp

TEXT = """
[inputs."Länge"]
distribution = "Log-Normal"
mean = 2.1e11
std = 2.1e10
unit = "m"

[inputs.load]
distribution = "gumbel"
loc = 5
scale = 2

[inputs.bolts]
distribution = "discrete"
values = [4, 6]

[inputs]
gravity = 9.81

[correlation]
pairs = [["Länge", "load", 0.3]]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reads_a_file_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "inputs.toml"
    path.write_text(TEXT, encoding=encoding, newline=newline)
    inputs = tp.Inputs.from_file(path)
    assert inputs.names == ["Länge", "load", "bolts", "gravity"]
    expected = tp.LogNormal(mean=2.1e11, std=2.1e10), tp.Gumbel(loc=5, scale=2), tp.Discrete([4, 6]), tp.Constant(9.81)
    assert inputs.marginals == expected
    assert inputs.correlation[1, 0] == 0.3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"gumbel"', '"gumble"', "input load: Unknown distribution.*Did you mean 'gumbel'"),
        ("scale", "scael", "Did you mean 'scale'"),
        ('distribution = "gumbel"', 'distrbution = "gumbel"', "'distrbution' misspelled"),
        ("9.81", "9,81", "line 18.*decimal point"),
        ("scale = 2", "scale = -2", "input load: Gumbel's scale"),
        ("values = [4, 6]", "", "needs values"),
        ('"load", 0.3', '"lode", 0.3', "No input 'lode'"),
        ("[correlation]", "[corelation]", "Did you mean 'correlation'"),
    ],
)
def test_mistakes_name_their_place(tmp_path, old, new, cause):
    path = tmp_path / "inputs.toml"
    path.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=f"inputs.toml: .*{cause}"):
        tp.Inputs.from_file(path)


@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.sampled_from(["", "[", "0", "-1", '"a"', "inf", "[[]]", "{}"]))
def test_damaged_files_end_in_inputs_or_our_error(tmp_path_factory, start, length, patch):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(TEXT[:start] + patch + TEXT[start + length :], encoding="utf-8")
    try:
        outcome = f"{path}: {tp.Inputs.from_file(path)}"
    except (TypeError, ValueError) as error:
        outcome = str(error)
    assert outcome.startswith(f"{path}: ")
