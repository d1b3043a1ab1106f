"""One table of runs, as simulation tools and data libraries write it. Each must give the plain table's numbers."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import sys
import tracemalloc
import zipfile
import zlib

import numpy as np
import pandas
import pytest
import scipy.io

import torchpce as tp
from torchpce.study.tables import read_table
from torchpce.study.tables.joining import join_tables

INPUTS = tp.Inputs({"L": tp.Uniform(1, 2), "T": tp.Normal(300, 10)}, units={"L": "m", "T": "K"})
X = INPUTS.sample(12, random_state=0).numpy()
RUNS = np.c_[X, X[:, 0] * X[:, 1]]
FRAME = pandas.DataFrame(RUNS, columns=["L", "T", "f"])
IDS = [1, 2, 4, 5, 6, 9, 10, 11, 12, 13, 15, 16]
COMSOL = "% Model:              a.mph\n% Version:            COMSOL 6.2.0.290\n% Date:  Mar 3 2026, 10:00\n"


def lines(form, labels=IDS):
    return "".join(form.format(label, *row) + "\n" for label, row in zip(labels, RUNS.tolist(), strict=True))


def grouped(*pairs, **options):
    return (
        pandas.DataFrame(RUNS, columns=pandas.MultiIndex.from_tuples(pairs))
        .rename_axis(options.pop("name", None))
        .to_csv(**options)
    )


ROLES = [("inputs", "L"), ("inputs", "T"), ("outputs", "f")]
TEXTS = {
    "dakota": "%eval_id interface    L    T    f \n" + lines("{} NO_ID {} {} {} "),
    "dakota with a numbered interface": "%eval_id interface L T f\n" + lines("{} 0 {} {} {}"),
    "comsol": COMSOL + "% L (m)   T (K)   Peak flux (W/m^2)\n" + lines("{1}   {2}   {3}"),
    "comsol with long names": COMSOL + "% L (m) T (K) Peak flux (W/m^2)\n" + lines("{1}   {2}   {3}"),
    "comsol as csv": '% Model,a.mph\n% Date,"Mar 3, 10:00"\n% L (m),T (K),"f (W), Point: 1"\n' + lines("{1},{2},{3}"),
    "pest": "real_name,L,T,f\n" + lines("{},{},{},{}", [*range(11), "base"]),
    "a word among the ids": "member,L,T,f\n" + lines("{},{},{},{}", [*range(11), "base"]),
    "grouped": grouped(*ROLES),
    "grouped without an index": grouped(*ROLES, index=False),
    "grouped with a named index": grouped(*ROLES, name="run"),
    "aggregated": grouped(("L", "mean"), ("T", "mean"), ("f", "mean"), name="run"),
    "numbered below": grouped(("L", 0), ("T", 0), ("f", 0)),
    "converged": "L,T,f,converged\n" + lines("{1},{2},{3},TRUE"),
}


def numbers(path, inputs, **options):
    return np.hstack(read_table(path, inputs, **options).split(inputs, None))


@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "inferred"])
@pytest.mark.parametrize("form", TEXTS)
def test_forms_of_text(tmp_path, form, inputs):
    for encoding, line_end in (("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\n\n")):
        (tmp_path / "runs").write_bytes(TEXTS[form].replace("\n", line_end).encode(encoding))
        np.testing.assert_array_equal(numbers(tmp_path / "runs", inputs), RUNS)


def hdf5(path, arrays, **options):
    with pytest.importorskip("h5py").File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array
            if options:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


def matlab_73(path):
    hdf5(path, {"study/X": X.T, "study/Y": RUNS[None, :, 2]}, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(path, engine):
    pytest.importorskip(engine)
    variables = {"L": ("run", 1000 * X[:, 0], {"units": "mm"}), "T": ("run", X[:, 1]), "f": ("run", RUNS[:, 2])}
    pytest.importorskip("xarray").Dataset(variables, {"run": IDS}).to_netcdf(path, engine=engine)


def npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("runs.csv", FRAME.to_csv())


def parquet(path):
    pytest.importorskip("pyarrow")
    FRAME.assign(solver="a").set_axis(IDS).to_parquet(path)


WRITERS = {
    "struct": lambda path: scipy.io.savemat(
        path, {"study": {"X": X, "Y": RUNS[:, 2], "tol": 1.0}}, do_compression=True
    ),
    "array of structs": lambda path: scipy.io.savemat(path, {"runs": FRAME.to_records(index=False)}),
    "matlab 7.3": matlab_73,
    "hdf5 groups": lambda path: hdf5(path, {"inputs/L": X[:, 0], "inputs/T": X[:, 1], "outputs/f": RUNS[:, 2]}),
    "hdf5 records": lambda path: hdf5(path, {"runs": FRAME.to_records(index=False)}),
    "netcdf 3": lambda path: netcdf(path, "scipy"),
    "netcdf 4": lambda path: netcdf(path, "h5netcdf"),
    "parquet": parquet,
    "npy": lambda path: npy(path, RUNS),
    "npy records": lambda path: npy(path, FRAME.to_records(index=False)),
    "zip": zipped,
    **{
        module.__name__: lambda path, module=module: path.write_bytes(module.compress(FRAME.to_csv().encode()))
        for module in (gzip, bz2, lzma)
    },
}


@pytest.mark.parametrize("form", WRITERS)
def test_other_formats_whole_and_cut_short(tmp_path, form):
    path = tmp_path / "runs.data"
    WRITERS[form](path)
    np.testing.assert_allclose(numbers(path, INPUTS), RUNS, rtol=1e-15)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="damaged"):
        numbers(path, INPUTS)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(FRAME.to_csv().encode()))))
    np.testing.assert_array_equal(numbers("-", INPUTS), RUNS)


def test_a_data_frame_as_pandas_stores_it_in_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file.create_group("fixed").attrs["pandas_type"] = "frame"
        file["fixed/axis0"] = file["fixed/block0_items"] = np.array([b"L", b"T", b"f (m/s)"])
        file["fixed/block0_values"] = RUNS
        file.create_group("table").attrs["pandas_type"] = "frame_table"
        file["table"].attrs["non_index_axes"] = np.bytes_(pickle.dumps([(1, ["L", "T", "f"])], 0))
        file["table/table"] = np.array(list(enumerate(RUNS)), [("index", int), ("values_block_0", float, 3)])
        file["table/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(["L", "T", "f"], 0))
    for group in ("fixed", "table"):
        np.testing.assert_array_equal(numbers(tmp_path / "runs.h5", INPUTS, sheet=group), RUNS)
    with pytest.raises(ValueError, match="Choose one of fixed, table with --sheet"):
        numbers(tmp_path / "runs.h5", INPUTS)


def test_a_missing_library_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    (tmp_path / "runs").write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read_table(tmp_path / "runs")


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"SQLite format 3\0", "SQLite"),
        (pickle.dumps([1]), "pickle"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "R data"),
        (FRAME.to_json().encode(), "JSON"),
        (b"\xd0\xcf\x11\xe0", "old Excel"),
    ],
)
def test_known_formats_are_refused_by_name(tmp_path, data, name):
    (tmp_path / "runs").write_bytes(data)
    with pytest.raises(ValueError, match=name):
        read_table(tmp_path / "runs")


def test_a_matlab_file_of_cells_is_not_called_damaged(tmp_path):
    scipy.io.savemat(tmp_path / "runs.mat", {"results": np.array([[1.0, "a"]], dtype=object)})
    with pytest.raises(ValueError, match=r"only objects, cells or text \(results\)"):
        read_table(tmp_path / "runs.mat")


def table_of(tmp_path, frame, inputs=INPUTS, name="runs.csv", **options):
    frame.to_csv(tmp_path / name, index=False, header=options.pop("header", True))
    return read_table(tmp_path / name, inputs, **options)


@pytest.mark.parametrize(("column", "output", "failed"), [("status", 0, True), ("note", 0, True), ("check", 7, False)])
def test_a_status_marks_failed_runs_but_a_verdict_on_the_design_does_not(tmp_path, column, output, failed):
    frame = FRAME.assign(**{column: "ok"})
    frame.loc[[0, 5], ["f", column]] = [[output, "FAILED"], [output, "Failed"]]
    for inputs in (INPUTS, None):
        table = table_of(tmp_path, frame, inputs)
        _, y = table.split(inputs, None)
        assert (np.flatnonzero(y["f"].isna()).tolist(), table.has_failed_runs) == ([0, 5] * failed, failed)


def test_a_word_can_stand_for_a_failed_run(tmp_path):
    table = table_of(tmp_path, FRAME.assign(f=["boom", -1, *RUNS[2:, 2]]))
    table.missing = ["Boom", "-1.0"]
    np.testing.assert_array_equal(table.split(INPUTS, None)[1]["f"], [np.nan, np.nan, *RUNS[2:, 2]])


def test_units_are_converted_or_both_named(tmp_path):
    frame = pandas.DataFrame({"L [mm]": 1000 * X[:, 0], "T (°C)": X[:, 1] - 273.15, "f": 1.0})
    np.testing.assert_allclose(table_of(tmp_path, frame).points(INPUTS), X, rtol=1e-14)
    for name in ("L（mm）", "L (MM)"):
        np.testing.assert_allclose(table_of(tmp_path, frame.rename(columns={"L [mm]": name})).points(INPUTS), X)
    for unit in ("kg", "9**9**9"):
        with pytest.raises(ValueError, match=r"is in .*, which can't be converted to m,"):
            table_of(tmp_path, FRAME.rename(columns={"L": f"L ({unit})"})).points(INPUTS)


def test_cells_that_look_like_numbers_are_read_or_named(tmp_path):
    _, y = table_of(tmp_path, FRAME.assign(f="75.5%", cracked=["TRUE", "false"] * 6)).split(INPUTS, None)
    assert y.to_numpy()[:2].tolist() == [[0.755, 1], [0.755, 0]]
    with pytest.raises(ValueError, match="line 2, column size: '3.48M'"):
        table_of(tmp_path, FRAME.assign(size="3.48M")).split(INPUTS, None)


def test_a_second_row_of_numbers_names_a_series(tmp_path):
    (tmp_path / "runs").write_text("L,T,f,f\n,,0.5,1.5\n" + lines("{1},{2},{3},{3}"))
    given, y = read_table(tmp_path / "runs", INPUTS).split(INPUTS, None)
    assert (len(given), list(y)) == (12, ["f_0.5", "f_1.5"])


def test_columns_by_range_and_pattern(tmp_path):
    table = table_of(tmp_path, FRAME.assign(g1=1.5, g2=2.5), None)
    assert [list(each) for each in table.split(None, None, ["L:T"])] == [["L", "T"], ["f", "g1", "g2"]]
    assert [list(each) for each in table.without(["f"]).split(None, ["g*"])] == [["L", "T"], ["g1", "g2"]]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "inferred"])
def test_outputs_from_another_file(tmp_path, header, inputs):
    design = table_of(tmp_path, FRAME[["L", "T"]], inputs, "x.csv", header=header, holds="inputs")
    results = table_of(tmp_path, FRAME[["f"]], None, "y.csv", header=header, holds="outputs")
    np.testing.assert_array_equal(np.hstack(join_tables(design, results, inputs, None, None)), RUNS)
    short = table_of(tmp_path, FRAME[["f"]][:-1], None, "y.csv", header=header, holds="outputs")
    with pytest.raises(ValueError, match="has 12 runs, but .* has 11"):
        join_tables(design, short, inputs, None, None)


def test_two_files_are_matched_by_their_ids(tmp_path):
    frame = FRAME.assign(id=IDS)
    design = table_of(tmp_path, frame[["id", "L", "T"]], name="x.csv")
    results = table_of(tmp_path, frame[["id", "f"]][::-1], None, "y.csv")
    np.testing.assert_array_equal(np.hstack(join_tables(design, results, INPUTS, None, None)), RUNS)
    others = table_of(tmp_path, frame[["id", "f"]].assign(id=range(12)), None, "y.csv")
    with pytest.raises(ValueError, match="column id differs"):
        join_tables(design, others, INPUTS, None, None)


def huge_hdf5(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.create_dataset("X", (10**10, 10), chunks=(1000, 10), dtype="f8")


def huge_parquet(path):
    pytest.importorskip("pyarrow")
    pandas.DataFrame({"a": np.zeros(4 * 10**7, np.int8)}).to_parquet(path)


def huge_struct(path):
    scipy.io.savemat(path, {"s": {"X": np.zeros((10, 10))}})
    data = bytearray(path.read_bytes())
    packed = zlib.compress(data[128:132] + (2**31).to_bytes(4, "little") + data[136:])
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize(
    "write",
    [lambda path: path.write_bytes(gzip.compress(b"0,0\n" * 2**20) * 1000), huge_hdf5, huge_parquet, huge_struct],
    ids=["gzip", "hdf5", "parquet", "struct"],
)
def test_a_small_file_of_a_huge_table_is_refused_in_bounded_memory(tmp_path, write):
    write(tmp_path / "runs.data")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="up to 250 MB"):
            read_table(tmp_path / "runs.data")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
