"""What a table's cells mean: units, percent, labels and flags, which are the same in every format."""

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from hypothesis import given
from hypothesis import strategies as st

import torchpce as tp
from torchpce.study.tables import read_table
from torchpce.study.tables.writing import point_columns, table_as_text


def split(path, inputs=None, text=None):
    if text is not None:
        path.write_text(text, encoding="utf-8")
    return read_table(path, inputs).split(inputs, None)


def first_value(tmp_path, heading, cell, unit, low, high):
    inputs = tp.Inputs({"x": tp.Uniform(low, high)}, units={"x": unit})
    X, _ = split(tmp_path / "runs.csv", inputs, f"{heading},y\n{cell},1\n{cell},2\n")
    return X.iloc[0, 0]


@pytest.mark.parametrize(
    ("heading", "cell", "unit", "low", "high", "expected"),
    [
        ("x (rpm)", "3000", "Hz", 0, 400, 50),
        ("x (Hz)", "1", "rad/s", 0, 10, 2 * np.pi),
        ("x (rpm)", "60", "rad/s", 0, 10, 2 * np.pi),
        ("x (kHz)", "1", "rpm", 0, 1e6, 60_000),
        ("x (degC)", "5", "K", 0, 10, 5),
        ("x (degC)", "5", "K", 270, 290, 278.15),
        ("x (degF)", "9", "K", 0, 10, 5),
        ("x (dB)", "40", "V/V", 90, 110, 100),
        ("x (dB)", "20", "W/W", 90, 110, 100),
        ("x (Nm)", "2", "N*mm", 0, 1e4, 2000),
        ("x (ton)", "1", "kg", 990, 1010, 1000),
        ("x", "5%", "%", 0, 10, 5),
        ("x", "5%", "-", 0, 1, 0.05),
        ("x (%)", "5", "-", 0, 10, 0.05),
        ("x (%)", "5%", "%", 0, 10, 5),
    ],
)
def test_the_one_reading_that_fits_is_taken(tmp_path, heading, cell, unit, low, high, expected):
    assert first_value(tmp_path, heading, cell, unit, low, high) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("heading", "unit", "message"),
    [
        ("x (degC)", "K", "temperature.*difference"),
        ("x (dB)", "V/V", "powers.*amplitudes"),
        ("x (mS)", "ms", "millisiemens.*millisecond"),
    ],
)
def test_two_readings_are_both_named(tmp_path, heading, unit, message):
    with pytest.raises(ValueError, match=message):
        first_value(tmp_path, heading, "5", unit, 0, 300)


def test_a_column_with_two_units_is_refused(tmp_path):
    inputs = tp.Inputs({"x": tp.Uniform(0, 100)}, units={"x": "Hz"})
    with pytest.raises(ValueError, match="in rpm by its name, but also in -"):
        split(tmp_path / "runs.csv", inputs, "x (rpm),y\n[-],[mm]\n60,1\n70,2\n")


AWKWARD = [
    "#4 bar",
    "min",
    "typ",
    "max",
    "+5V",
    "1,5",
    "% 3",
    "mean",
    "NA",
    "=A1",
    "-x",
    "'a",
    'a"b',
    "a;b",
    "1e3",
    "ok",
]
WORDS = st.text("ab1 #%+-=,;.'\"()é/", min_size=1, max_size=5).map(str.strip).filter(bool)


@given(
    st.lists(st.sampled_from(AWKWARD) | WORDS, min_size=2, max_size=5, unique=True), st.integers(0, 2), st.booleans()
)
def test_any_labels_that_we_write_are_read_back(tmp_path_factory, labels, layout, has_output):
    marginals = [("kind", tp.Categorical(labels)), ("x", tp.Uniform(0, 1))]
    inputs = tp.Inputs(dict([marginals, marginals[::-1], marginals[:1]][layout]))
    X = inputs.sample(len(labels) + layout, random_state=0).numpy()
    columns = point_columns(inputs, X) | ({"y": np.arange(len(X)) + 0.5} if has_output else {})
    path = tmp_path_factory.mktemp("labels") / "runs.csv"
    path.write_text(table_as_text(columns), encoding="utf-8")
    table = read_table(path, inputs, holds=None if has_output else "inputs")
    np.testing.assert_array_equal(inputs.columns(table.points(inputs)), X)


def test_a_table_may_be_mostly_text(tmp_path):
    inputs = tp.Inputs(
        {"mat": tp.Categorical(["steel", "wood"]), "shape": tp.Categorical(["I", "box"]), "L": tp.Uniform(0, 3)}
    )
    text = "mat,shape,L,y\n" + "steel,I,1,4\nwood,box,2,5\nwood,I,2.5,6\n" * 3
    (tmp_path / "runs.csv").write_text(text)
    for declared in (inputs, None):
        X, y = read_table(tmp_path / "runs.csv", declared).split(declared, None, inputs.names)
        assert X.mat.tolist() == ["steel", "wood", "wood"] * 3
        assert y.y.tolist() == [4, 5, 6] * 3


def write_hdf5(frame, path):
    with h5py.File(path, "w", track_order=True) as file:
        for name, column in frame.items():
            file[name] = column.to_numpy() if column.dtype.kind in "fb" else column.to_numpy(dtype="S")


def write_matlab(frame, path):
    scipy.io.savemat(path, {name: column.to_numpy()[:, None] for name, column in frame.items()})


def write_numpy(frame, path):
    np.savez(path, **{name: np.array(column.tolist()) for name, column in frame.items()})


def write_pandas_hdf(frame, path, **options):
    pytest.importorskip("tables")
    frame.to_hdf(path, key="runs", **options)


WRITERS = {
    "runs.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "runs.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "runs.parquet": pandas.DataFrame.to_parquet,
    "runs.h5": write_hdf5,
    "fixed.h5": write_pandas_hdf,
    "table.h5": lambda frame, path: write_pandas_hdf(frame.astype({"mat": "category"}), path, format="table"),
    "runs.nc": lambda frame, path: frame.to_xarray().drop_vars("index").to_netcdf(path, engine="h5netcdf"),
    "runs.mat": write_matlab,
    "runs.npz": write_numpy,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", WRITERS)
def test_one_table_gives_one_result_in_every_format(tmp_path, name, seed):
    rng = np.random.default_rng(seed)
    frame = pandas.DataFrame({"mat": rng.choice(["steel", "wood"], 8), "x": rng.random(8), "y": rng.normal(size=8)})
    frame.loc[rng.integers(8), "y"] = np.nan
    has_failed = np.arange(8) == rng.integers(8)
    if seed % 2:
        frame["converged"] = ~has_failed
    else:
        frame["status"] = np.where(has_failed, "failed", "ok")
    inputs = tp.Inputs({"mat": tp.Categorical(["steel", "wood"]), "x": tp.Uniform(0, 1)})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    WRITERS[name](frame, tmp_path / name)
    for path in (tmp_path / "runs.csv", tmp_path / name):
        X, y = split(path, inputs)
        assert X.mat.tolist() == frame.mat.tolist()
        np.testing.assert_allclose(X.x, frame.x, rtol=1e-14)
        assert list(y) == ["y"]
        np.testing.assert_allclose(y.y, frame.y.mask(has_failed), rtol=1e-14)


PLAIN = pandas.DataFrame({"x": [0.25, 0.5, 0.75], "y": [1.0, 2.0, 3.0]})
ONE = tp.Inputs({"x": tp.Uniform(0, 1)})


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_dates_are_no_output(tmp_path, layout):
    write_pandas_hdf(PLAIN.assign(day=pandas.date_range("2024-01-01", periods=3)), tmp_path / "runs.h5", format=layout)
    assert split(tmp_path / "runs.h5", ONE)[1].equals(PLAIN[["y"]])


@pytest.mark.parametrize(("cell", "attributes"), [(-2147483647, {}), (-5, {"valid_min": 0}), (9, {"_FillValue": 9})])
@pytest.mark.parametrize("group", [None, "results"])
def test_netcdf_marks_missing_values_in_several_ways(tmp_path, cell, attributes, group):
    data = xarray.Dataset({"x": ("run", PLAIN.x), "y": ("run", np.array([1, cell, 3], "int32"), attributes)})
    data.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf", group=group)
    np.testing.assert_array_equal(split(tmp_path / "runs.nc", ONE)[1].y, [1, np.nan, 3])


def test_a_struct_column_is_read_by_its_fields(tmp_path):
    PLAIN[["x"]].assign(out=[{"y": y, "z": -y} for y in PLAIN.y]).to_parquet(tmp_path / "runs.parquet")
    np.testing.assert_array_equal(split(tmp_path / "runs.parquet", ONE)[1], np.c_[PLAIN.y, -PLAIN.y])


def test_a_compression_that_hdf5_lacks_is_named(tmp_path):
    write_pandas_hdf(PLAIN.loc[[0, 1, 2] * 500], tmp_path / "runs.h5", complib="blosc", complevel=5)
    with pytest.raises(ValueError, match="blosc"):
        split(tmp_path / "runs.h5", ONE)


def test_pandas_missing_value_is_read(tmp_path):
    _, y = split(tmp_path / "runs.csv", ONE, "x,y\n0.25,1\n0.5,<NA>\n0.75,3\n")
    np.testing.assert_array_equal(y.y, [1, np.nan, 3])


def test_a_table_without_names_is_refused_for_that(tmp_path):
    with pytest.raises(ValueError, match="freeform tables have no names"):
        split(tmp_path / "runs.dat", ONE, "0.25 1\n0.5 2\n0.75 3\n")


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-"])
@pytest.mark.parametrize("other", ["2", "(2)"])
def test_an_accountants_negative_is_named(tmp_path, cell, other):
    with pytest.raises(ValueError, match=r"line 2, column cost.*1\.5"):
        split(tmp_path / "runs.csv", ONE, f"x,y,cost\n0.1,1,{cell}\n0.2,2,{other}\n0.3,3,{other}\n")


def test_a_constant_and_an_output_may_differ_in_case(tmp_path):
    X, y = split(tmp_path / "runs.csv", tp.Inputs({"x": tp.Uniform(0, 1), "t": 2.0}), "x,T\n0.1,300\n0.2,310\n")
    assert X.t.tolist() == [2, 2]
    assert y["T"].tolist() == [300, 310]
