"""The published files: their names, sizes and addresses."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.experiments import loaders
from benchmarks.experiments.tables import DataError


class Source(NamedTuple):
    """How to read a file, how many rows it was published with, and where."""

    read: Callable[[Path], Any]
    rows: int
    address: str


_ADULT = "https://archive.ics.uci.edu/static/public/2/adult.zip (unpack it)"
SOURCES = {
    "March_2017.csv": Source(
        loaders.pedestrians,
        744,
        "https://data.melbourne.vic.gov.au (hourly pedestrian counts for March 2017)",
    ),
    "HU_edges.csv": Source(
        loaders.edges, 222_887, "https://snap.stanford.edu/data/gemsec-Deezer.html (unpack it)"
    ),
    "facebook_combined.txt": Source(
        loaders.edges, 88_234, "https://snap.stanford.edu/data/facebook_combined.txt.gz"
    ),
    "adult.data": Source(loaders.adult, 32_561, _ADULT),
    "adult.test": Source(loaders.adult, 16_281, _ADULT),
    "kddcup.data_10_percent": Source(
        loaders.kdd,
        494_021,
        "https://kdd.ics.uci.edu/databases/kddcup99/kddcup.data_10_percent.gz",
    ),
}


def find(folder: Path, name: str) -> Path | None:
    """Return the plain or the gzipped file, if the folder has either."""
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def load(folder: Path, names: Iterable[str]) -> dict[str, Any]:
    """Read the named files, or raise one error that lists all those missing or all damaged."""
    paths = {name: find(folder, name) for name in names}
    found = {name: path for name, path in paths.items() if path}
    if missing := [f"  {name}: {SOURCES[name].address}" for name in paths if name not in found]:
        state = "lacks" if folder.is_dir() else "is not a folder. It must hold"
        heading = f"{folder} {state} these files, gzipped or not. Download them from:"
        raise DataError("\n".join([heading, *missing]))
    data, faults = {}, []
    for name, path in found.items():
        try:
            data[name] = _read_whole(path, SOURCES[name])
        except DataError as error:
            faults.append(f"{error}.\n  Download it again from {SOURCES[name].address}")
    if faults:
        raise DataError("\n".join(faults))
    return data


def _read_whole(path: Path, source: Source) -> Any:
    """Only the number of rows shows that a plain file was cut between two lines."""
    data = source.read(path)
    if len(data) != source.rows:
        raise DataError(
            f"{path} is truncated or altered: it has {len(data):,} rows, and was published with "
            f"{source.rows:,}"
        )
    return data
