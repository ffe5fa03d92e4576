"""A classifier's ``y``, and scikit-learn's conventions for it."""

import numbers
import warnings
from types import FrameType
from typing import Any, TypeAlias

import numpy as np

from r2dpjax.apps.callers import callers, warn
from r2dpjax.apps.records import column
from r2dpjax.io.columns import Column, objects
from r2dpjax.io.containers import Records
from r2dpjax.io.scalars import meaning
from r2dpjax.runtime.imports import optional

_PASS_Y_ON = (
    "sklearn._config",
    "sklearn.base",
    "sklearn.calibration",
    "sklearn.callback",
    "sklearn.compose._column_transformer",
    "sklearn.feature_selection",
    "sklearn.impute",
    "sklearn.model_selection",
    "sklearn.multioutput",
    "sklearn.pipeline",
    "sklearn.preprocessing._function_transformer",
    "sklearn.semi_supervised",
    "sklearn.utils",
)
"""The parts of scikit-learn known to leave ``y`` as it is. All others are taken to recode it."""
_REMEDY = (
    "Encode y yourself from the public list of classes, as in [classes.index(label) for label in "
    "y], and pass classes=range(k)."
)


Wrapper: TypeAlias = tuple[bool, str]
"""Whether a caller that may have recoded ``y`` is part of scikit-learn, and its name."""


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


def check_not_recoded(classes: list[Any], y: Records, wrapper: Wrapper | None) -> None:
    """Refuse to match ``classes`` against the codes 0, ..., k - 1 that have replaced them.

    The codes cannot be mapped back. They number the labels that occur in ``y``, so one record
    with a new label shifts the codes of all the others.
    """
    numeric = all(isinstance(label, numbers.Real | np.bool_) for label in classes)
    if numeric and set(classes) == set(range(len(classes))):
        return
    in_sklearn, name = wrapper or (False, None)
    if in_sklearn:
        raise ValueError(
            f"{name} recodes y to 0, ..., k - 1, or is not known to leave it as it is, so "
            f"y may no longer hold the labels in classes. {_REMEDY}"
        )
    numbered = any(isinstance(meaning(label), int | float) for label in classes)
    if name and numbered:
        warn(
            f"if {name} recodes y to 0, ..., k - 1, rows are left out or train the wrong "
            f"class. If it passes y on as it is, filter this warning. Otherwise: {_REMEDY}"
        )
    if not numbered and isinstance(y, np.ndarray) and y.dtype.kind in "iu":
        warnings.warn(
            "y is an array of integers and no class is a number, so no row is used. Pass the "
            f"labels themselves, or if something recodes them: {_REMEDY}",
            stacklevel=3,
        )


def find_wrapper(model: object, inherited: Wrapper | None) -> Wrapper | None:
    """Return the most suspect of the callers, and of the one that an earlier clone saw.

    scikit-learn tells an estimator nothing of a recoding, and ``y`` is private. For classes [1, 2]
    not even its dtype differs. That leaves the call stack.
    """
    found = [inherited, *(_as_wrapper(module, frame, model) for module, frame in callers())]
    return max(filter(None, found), default=None)


def _as_wrapper(module: str, frame: FrameType, model: object) -> Wrapper | None:
    function = frame.f_code.co_name
    if module.startswith("sklearn."):
        if not module.startswith(_PASS_Y_ON):
            return True, module.partition("._")[0]
        if function == "_fit_and_predict" and (method := frame.f_locals.get("method")) != "predict":
            return True, f"cross_val_predict(method={method!r})"
    elif "fit" in function and frame.f_code.co_varnames[:1] == ("self",):
        owner = frame.f_locals.get("self")
        if owner is not model and hasattr(type(owner), "get_params"):
            return False, type(owner).__name__
    return None
