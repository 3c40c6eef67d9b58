import shutil
import tracemalloc

import pytest
import xarray as xr
from reading import SAMPLES

from pypsa_hcng import read_tables
from pypsa_hcng.io import matgas_file, read_any
from pypsa_hcng.io.files import MAX_BYTES, MAX_ROWS

SIZE = 4_000_000


@pytest.mark.parametrize(
    ("name", "start", "piece", "message"),
    [
        ("trips.csv", "id,start,fare\n", "10,20,30\n", "no column gives the bus1"),
        ("nodes.csv", "id,fare\n", "1,2\n", f"over {MAX_ROWS:,} rows"),
        ("buses.csv", "id,fare\n", "1,2\n", f"over {MAX_ROWS:,} rows"),
        ("map.net", "<osm>", '<node id="1"/>', "its root is <osm>"),
        ("roads.net", "<network>", '<node id="1"/>', "it has no <source>"),
        ("map.json", "[", '{"a":[1]},', "no junction table"),
        ("case.m", "mpc.bus = [", "1 2 3;\n", "no table mgc.junction"),
        ("image.csv", "", "\0é12345", "not a text file"),
    ],
)
def test_a_foreign_file_is_refused_before_it_is_parsed(tmp_path, name, start, piece, message):
    (tmp_path / name).write_text(start + piece * (SIZE // len(piece)), encoding="cp1252")
    if name == "nodes.csv":
        shutil.copy(SAMPLES / "tables" / "pipes.csv", tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"(?s){name}.*{message}"):
            read_any(tmp_path if name in ("nodes.csv", "buses.csv") else tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 5 * SIZE
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.net", "a.m", "a.json", "a.xlsx", "buses.csv"])
def test_every_reader_has_the_size_limit(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match=f"{name} has 100.0 MB"):
        read_any(tmp_path if name == "buses.csv" else tmp_path / name)


def test_other_netcdf_is_refused(tmp_path):
    xr.Dataset({"wind": ("time", [1.0, 2.0])}).to_netcdf(tmp_path / "weather.nc")
    with pytest.raises(ValueError, match=r"weather.nc .*has no buses"):
        read_any(tmp_path / "weather.nc")


def test_a_large_side_file_does_not_block_a_folder(tmp_path):
    folder = shutil.copytree(SAMPLES / "tables", tmp_path / "tables")
    with (folder / "load profiles.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "load profiles.csv" in str(read_tables(folder).meta["hcng_source"]["not_represented"])


def test_running_out_of_memory_names_the_file(monkeypatch):
    def exhausted(text):
        raise MemoryError

    monkeypatch.setattr(matgas_file, "parse", exhausted)
    with pytest.raises(ValueError, match=r"small.m is too large for the memory"):
        read_any(SAMPLES / "small.m")
