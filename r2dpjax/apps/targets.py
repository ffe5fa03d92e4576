"""A classifier's ``y``, and scikit-learn's conventions for it."""

import inspect
import numbers
import warnings
from typing import Any

import numpy as np

from r2dpjax.apps.records import column
from r2dpjax.io.columns import Column, objects
from r2dpjax.io.containers import Records
from r2dpjax.io.scalars import meaning
from r2dpjax.runtime.imports import optional

_RECODING_MODULES = (
    "sklearn.ensemble._bagging",
    "sklearn.ensemble._base",  # voting and stacking fit through it, also in a worker process
    "sklearn.ensemble._stacking",
    "sklearn.ensemble._voting",
    "sklearn.multiclass",
)
_CROSS_VAL_PREDICT = "sklearn.model_selection._validation", "_fit_and_predict"
_REMEDY = (
    "Encode y yourself from the public list of classes, as in [classes.index(label) for label in "
    "y], and pass classes=range(k)."
)


def read_targets(y: Any, rows: int) -> Column:
    """Return one label for each row."""
    if y is None:
        raise ValueError("NaiveBayes requires y to be passed, but the target y is None")
    if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected: pass y.ravel()",
            optional("sklearn.exceptions", "learn").DataConversionWarning,
            stacklevel=3,
        )
        y = y[:, 0]
    labels = column(y, "y")
    if len(labels) != rows:
        raise ValueError("X and y must have the same number of rows")
    return labels


def sorted_classes(labels: list[Any]) -> tuple[np.ndarray, list[int]]:
    """Return ``classes_``, sorted as scikit-learn's scorers assume, and where each came from."""
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        order = list(range(len(labels)))
    ordered = [labels[i] for i in order]
    if len(set(map(type, ordered))) == 1 and np.isscalar(ordered[0]):
        array = np.array(ordered)
        if list(map(meaning, array)) == list(map(meaning, ordered)):  # else NumPy rounded some
            return array, order
    return objects(ordered), order


def check_not_recoded(classes: list[Any], y: Records) -> None:
    """Refuse to match ``classes`` against the codes 0, ..., k - 1 that have replaced them.

    The codes cannot be mapped back. They number the labels that occur in ``y``, so one record
    with a new label shifts the codes of all the others.
    """
    numeric = all(isinstance(label, numbers.Real | np.bool_) for label in classes)
    if numeric and set(classes) == set(range(len(classes))):
        return
    if caller := _recoding_caller():
        raise ValueError(
            f"{caller} recodes y to 0, ..., k - 1, so it no longer holds the labels in classes. "
            + _REMEDY
        )
    integers = isinstance(y, np.ndarray) and y.dtype.kind in "iu"
    if integers and not any(isinstance(meaning(label), int | float) for label in classes):
        warnings.warn(
            "y is an array of integers and no class is a number, so no row is used. Pass the "
            f"labels themselves, or if something recodes them: {_REMEDY}",
            stacklevel=3,
        )


def _recoding_caller() -> str | None:
    """Name the part of scikit-learn that has recoded ``y``, if the call came through one.

    scikit-learn tells an estimator nothing of this, and ``y`` is private. For classes [1, 2] not
    even its dtype differs. That leaves the call stack, which is public.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__")
        if module in _RECODING_MODULES:
            return module.partition("._")[0]
        if (module, frame.f_code.co_name) == _CROSS_VAL_PREDICT:
            method = frame.f_locals.get("method")
            if method != "predict":
                return f"cross_val_predict(method={method!r})"
    return None
