"""The loaders, on small files in each publisher's format."""

import gzip

import numpy as np
import pytest

from benchmarks.experiments import datasets, loaders
from benchmarks.experiments.tables import DataError

ADULT = (
    "|1x3 Cross validator\n"
    "30, Private, 1000, Masters, 14, Divorced, Sales, Wife, Other, Female, 0, 7, 40, Peru, >50K.\n"
    "61, ?, 2000, 9th, 5, Widowed, ?, Unmarried, White, Male, 50, 0, 10, Cuba, <=50K\n\n"
)
KDD = "".join(
    f"{i},tcp,http,SF,{'0,' * 36}0.25,{label}.\n" for i, label in enumerate(["normal", "smurf"])
)
EDGES = "node_1,node_2\n0,1\n2,1\n1,0\n3,3\n"
SENSORS = "Date,Hour,Up,Dead,Gappy,Fading\n" + "".join(
    f"0{1 + t // 24}/03/2017,{t % 24},{t},0,{-1 if t == 5 else 2},{int(t < 24)}\n"
    for t in range(48)
)
SAMPLES = {"adult": ADULT, "kdd": KDD, "edges": EDGES, "pedestrians": SENSORS}
SPELLINGS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n,,\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "trailing commas": lambda text: text.replace("\n", ",\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(kind, content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return getattr(loaders, kind)(path)

    return read


def test_adult(read):
    table = read("adult", ADULT)
    assert table["label"].tolist() == [True, False]
    assert table["age"].tolist() == [30, 61]
    assert table["native-country"].tolist() == ["Peru", "Cuba"]
    assert table["workclass"].isna().tolist() == [False, True]


def test_kdd(read):
    table = read("kdd", KDD)
    assert table["label"].tolist() == [False, True]
    assert table.loc[1, [0, 2, 40]].tolist() == [1, "http", 0.25]


@pytest.mark.parametrize("text", [EDGES, "# a comment\n0 1\n2  1\n1 0\n3 3\n"])
def test_degrees_leave_out_loops_and_repeats(read, text):
    pairs = read("edges", text)
    assert pairs.tolist() == [[0, 1], [2, 1], [1, 0], [3, 3]]
    assert loaders.degrees(pairs).tolist() == [1, 1, 2]


def test_only_sensors_that_always_work_are_kept(read):
    counts = read("pedestrians", SENSORS)
    assert counts.isna().sum().to_dict() == {"Up": 0, "Dead": 0, "Gappy": 1, "Fading": 0}
    np.testing.assert_array_equal(loaders.working_sensors(counts), np.arange(48)[:, None])


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_the_same(read, kind, spelling):
    plain, other = read(kind, SAMPLES[kind]), read(kind, SPELLINGS[spelling](SAMPLES[kind]))
    assert plain.tolist() == other.tolist() if kind == "edges" else plain.equals(other)


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("adult", ADULT[:-30], "line 3: expected 15 fields and found 10.*truncated"),
        ("adult", ADULT[:-4], "line 3: expected the label"),
        ("adult", ADULT.replace("61", "old"), "line 3: expected a whole number.*'old'"),
        ("adult", gzip.compress(ADULT.encode(), mtime=0)[:-9], "truncated or damaged gzip"),
        ("adult", ADULT.replace("61", "#N/A"), "line 3: expected a whole number"),
        ("adult", b"PK\x03\x04", "unpacked"),
        ("adult", b"caf\xe9", "not UTF-8"),
        ("adult", "\n", "no rows"),
        ("kdd", KDD[:-3], "line 2: expected a label that ends in a full stop"),
        ("kdd", KDD.replace("0.25", "inf"), "line 1: expected a number"),
        ("edges", "a,b\n", "no edges"),
        ("edges", "0,1\n2,\n", "line 2: expected a whole number"),
        ("edges", "0,1\n2,1.5\n", "line 2: expected a whole number"),
        ("edges", '0,"1\n2"\n', "quotation mark"),
        ("pedestrians", SENSORS.partition("\n")[2], "line 1: expected the header"),
        ("pedestrians", SENSORS.rpartition("02/03")[0], "truncated: its 47 hours"),
        ("pedestrians", SENSORS.replace("2017,3,", "2017,4,"), "line 5: expected the hours"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_a_damaged_file_is_refused_with_its_cause(read, kind, content, message):
    with pytest.raises(DataError, match=message):
        read(kind, content)


def test_a_file_cut_between_lines_is_refused(tmp_path):
    (tmp_path / "HU_edges.csv.gz").write_bytes(gzip.compress(EDGES.encode()))
    with pytest.raises(DataError, match=r"has 4 rows.*222,887\.\n.*https://snap"):
        datasets.load(tmp_path, ["HU_edges.csv"])
