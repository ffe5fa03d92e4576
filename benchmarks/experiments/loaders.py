"""One loader for each kind of published file."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.experiments.tables import DataError, numbers, read_table, require

ADULT_COLUMNS = (
    *("age", "workclass", "fnlwgt", "education", "education-num", "marital-status"),
    *("occupation", "relationship", "race", "sex", "capital-gain", "capital-loss"),
    *("hours-per-week", "native-country"),
)
_ADULT_NUMBERS = (0, 2, 4, 10, 11, 12)
_KDD_FEATURES = 41
_KDD_WORDS = (1, 2, 3)
KDD_RATES = (*range(24, 31), *range(33, 41))
"""The columns that are shares, in [0, 1]."""


def adult(path: Path) -> pd.DataFrame:
    """Return Adult's 14 features, with NaN where unknown, and ``label``: income above 50K."""
    table = read_table(path, len(ADULT_COLUMNS) + 1)
    columns = {
        name: numbers(path, table[i]) if i in _ADULT_NUMBERS else _words(path, table[i])
        for i, name in enumerate(ADULT_COLUMNS)
    }
    labels = table.iloc[:, -1]
    income = labels.str.removesuffix(".")
    require(path, labels, income.isin(["<=50K", ">50K"]), "the label <=50K or >50K")
    return pd.DataFrame(columns | {"label": (income == ">50K").to_numpy()})


def kdd(path: Path) -> pd.DataFrame:
    """Return KDD Cup 1999's 41 features, by position, and ``label``: whether it is an attack."""
    table = read_table(path, _KDD_FEATURES + 1)
    columns: dict[int | str, object] = {
        i: _words(path, table[i]) if i in _KDD_WORDS else numbers(path, table[i], whole=False)
        for i in range(_KDD_FEATURES)
    }
    labels = table.iloc[:, -1]
    require(path, labels, labels.str.endswith("."), "a label that ends in a full stop")
    return pd.DataFrame(columns | {"label": (labels.str.lower() != "normal.").to_numpy()})


def edges(path: Path) -> np.ndarray:
    """Return a pair of node numbers for each line. A header is optional."""
    table = read_table(path, 2)
    if all(field[:1].isalpha() for field in table.iloc[0]):
        table = table.iloc[1:]
    if table.empty:
        raise DataError(f"{path} holds no edges")
    return np.column_stack([numbers(path, table[end]) for end in table]).astype(np.int64)


def pedestrians(path: Path) -> pd.DataFrame:
    """Return a row for each hour and a column for each sensor, with NaN for a missing count."""
    table = read_table(path)
    header, table = table.iloc[0], table.iloc[1:]
    if [name.lower() for name in header[:2]] != ["date", "hour"] or len(header) < 3:
        raise DataError(f"{path}, line {header.name}: expected the header Date, Hour and sensors")
    in_order = numbers(path, table[1]) == np.arange(len(table)) % 24
    require(path, table[1], in_order, "the hours 0 to 23 in order")
    if table.empty or len(table) % 24:
        raise DataError(f"{path} is truncated: its {len(table)} hours are not one or more days")
    counts = np.column_stack([numbers(path, table[i], least=-1) for i in table.columns[2:]])
    return pd.DataFrame(np.where(counts < 0, np.nan, counts), columns=list(header[2:]))


def working_sensors(counts: pd.DataFrame) -> np.ndarray:
    """Return the counts of the sensors that miss no hour and count someone on every day."""
    values = counts.to_numpy()
    daily = values.reshape(-1, 24, values.shape[1]).sum(axis=1)
    return values[:, (daily > 0).all(axis=0)]


def degrees(pairs: np.ndarray) -> np.ndarray:
    """Return the sorted degrees of an undirected graph, without its loops and repeated edges."""
    distinct = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    return np.sort(np.unique(distinct, return_counts=True)[1])


def _words(path: Path, column: pd.Series) -> pd.Categorical:
    require(path, column, column != "", "a word, or ? for an unknown one")
    return pd.Categorical(column.where(column != "?"))
