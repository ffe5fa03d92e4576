"""Naive Bayes as a scikit-learn classifier."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sized
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_softmax

from r2dpjax.apps.features import UNIT, Counted, Normal, class_counts
from r2dpjax.apps.noise import HUGE, Noise, entries
from r2dpjax.apps.records import MOST_BINS, Bins, Categories, Range, table
from r2dpjax.apps.targets import (
    Wrapper,
    check_not_recoded,
    find_wrapper,
    read_targets,
    sorted_classes,
)
from r2dpjax.io.columns import Column, RecordTable
from r2dpjax.io.containers import Records
from r2dpjax.mechanisms import AbstractMechanism, Mechanism, VectorSensitivity
from r2dpjax.metrics import Metric
from r2dpjax.pairs import Pair
from r2dpjax.runtime.checks import FINITE, Interval, check, check_count, check_type
from r2dpjax.runtime.imports import optional
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.secure.budget import Budget, single
from r2dpjax.secure.plan import guarantee

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
except ImportError:  # the package must import without its extras; the constructor explains
    BaseEstimator, ClassifierMixin = type("BaseEstimator", (), {}), type("ClassifierMixin", (), {})

_ALPHA = Interval(0, 1e100, "(]")
_NOISE_QUANTILE = 0.9
"""The quantile of the noise that is taken as the error of a noisy sum."""
_NOISE = ("epsilon", "delta", "metric", "mechanism", "key", "budget")


class NaiveBayes(ClassifierMixin, BaseEstimator):
    """A private naive Bayes classifier for categorical and numeric features, for scikit-learn.

    A column is given by its name in a DataFrame, or by its position, and those not given are
    ignored. The classes, categories and bounds must be public. The arguments are checked by `fit`.

    Neighbours differ by adding or removing one row. That changes its class's count, one count
    for each categorical or binned feature and two sums for each normal one, each by at most 1.
    A row of an unknown class is left out, and so is an unknown category. Every `fit` is a new
    release, so cross-validation costs ε for each fold.

    Some meta-estimators recode ``y`` to 0, ..., k - 1, so only ``classes=range(k)`` is safe inside
    all of them. Other classes are refused inside any part of scikit-learn that is not known to
    pass ``y`` on as it is. Recoding by other code cannot always be noticed.

    Args:
        classes: The labels that ``y`` can have.
        categories: Maps each categorical column to its labels.
        bounds: Maps each numeric column to (low, high), or is one pair for all the columns that
            are not categorical.
        bins: If given, each numeric feature is cut into this many equal bins. Otherwise it is
            taken to be normal within a class.
        alpha: Added to every count, above 0.
        epsilon: The most ε that one `fit` spends. Alone it gives Laplace noise.
        delta: The most δ that one `fit` spends. None means 0.
        metric: What to design the noise for, as in `count`.
        mechanism: In place of ``metric``, your own additive noise, or a function of the
            sensitivity that returns it.
        key: A JAX key makes `fit` a simulation, which is repeatable and **not private**.
        budget: Charged by every `fit`. Clones share it. It cannot go with a ``key``.

    Attributes:
        classes_ (np.ndarray): After `fit`, the labels, sorted if they can be.
        epsilon_ (float): The fitted model is (``epsilon_``, ``delta_``)-DP.
        delta_ (float): The δ of that guarantee.
        query_epsilon_ (float): One count or sum alone is (``query_epsilon_``, ``delta_``)-DP.
        mechanism_ (Mechanism): The noise, with the derived sensitivity.
        noisy_ (np.ndarray): A row for each class: its count, then each feature's counts or sums in
            column order.
        n_features_in_ (int): The number of columns that `fit` saw.
        feature_names_in_ (np.ndarray): Their names, if they all had a string for one.

    Raises:
        ImportError: If the ``learn`` extra is not installed.

    Examples:
        >>> model = NaiveBayes(["no", "yes"], categories={0: ["a", "b"]}, epsilon=1e6)
        >>> print(model.fit([["a"], ["a"], ["b"]], ["no", "no", "yes"]).predict([["b"]]))
        ['yes']
    """

    _cloned_in: Wrapper | None = None

    def __init__(
        self,
        classes: Records,
        *,
        categories: Mapping[Any, Records] | None = None,
        bounds: Mapping[Any, ArrayLike] | ArrayLike | None = None,
        bins: int | None = None,
        alpha: float = 1.0,
        epsilon: float | None = None,
        delta: float | None = None,
        metric: Metric | Callable[[Mechanism], Array] | None = None,
        mechanism: Mechanism | Callable[[VectorSensitivity], Mechanism] | None = None,
        key: Array | None = None,
        budget: Budget | None = None,
    ) -> None:
        optional("sklearn", "learn")
        self.classes, self.categories, self.bounds = classes, categories, bounds
        self.bins, self.alpha = bins, alpha
        self.epsilon, self.delta, self.metric, self.mechanism = epsilon, delta, metric, mechanism
        self.key, self.budget = key, budget

    def fit(self, X: Records, y: Records) -> Self:
        """Release the model's counts and sums.

        Args:
            X: The private rows, as a DataFrame, an array with two axes or a list of rows.
            y: The private label of each row.

        Returns:
            The classifier itself, fitted.

        Raises:
            ValueError: If an argument of the constructor is not valid, no column is described or
                a described one is missing, ``X`` and ``y`` differ in length, or scikit-learn may
                have recoded ``y``.
            TypeError: If ``X`` is a list of rows while ``bounds`` is a single pair, since its
                width would then come from the data.
            BudgetExceeded: If the release does not fit in ``budget``.
            RuntimeError: Under jit, grad or vmap.
        """
        classes, alpha = Categories(self.classes, "classes"), single("alpha", self.alpha, _ALPHA)
        check_not_recoded(classes.labels, y, find_wrapper(self, self._cloned_in))
        data = table(X, self._listed_width(), "X")
        features = self._describe(data.names, data.width)
        labels = classes.locate(read_targets(y, data.length))

        sums = [f.sums(data.column(i), labels, classes.size) for i, f in features.items()]
        changed = 1 + sum(feature.changed for feature in features.values())
        source = Noise(entries(changed, 1), {name: getattr(self, name) for name in _NOISE})  # type: ignore[arg-type]
        noisy = source.add(np.hstack([class_counts(labels, classes.size), *sums]), UNIT)
        self.classes_, order = sorted_classes(classes.labels)
        self.noisy_ = noisy[order]
        self.mechanism_, (self.epsilon_, self.delta_) = source.mechanism, source.guarantee
        self.query_epsilon_ = _query_epsilon(source, changed)
        self._noise_size = min(float(source.mechanism.quantile(_NOISE_QUANTILE)), HUGE)
        self._features, self._alpha, self._names = features, alpha, data.names

        self.n_features_in_, self._width_known = data.width, data.rows is None
        self.__dict__.pop("feature_names_in_", None)
        if data.names and all(isinstance(name, str) for name in data.names):
            self.feature_names_in_ = np.array(data.names, object)
        return self

    def predict_log_proba(self, X: Records) -> np.ndarray:
        """Return each row's log-probability of each of ``classes_``. This costs no privacy.

        Args:
            X: Rows with the same columns as in `fit`. They get no noise, and so no protection.

        Returns:
            An array with a row for each row of ``X`` and a column for each class.

        Raises:
            ValueError: If the columns differ from those of `fit`. Before `fit` it is
                scikit-learn's ``NotFittedError``.
        """
        optional("sklearn.utils.validation", "learn").check_is_fitted(self)
        data = table(X, self.n_features_in_, "X")
        self._check_columns(data)
        sizes, start = np.maximum(self.noisy_[:, 0], 0.0), 1
        joint = np.tile(np.log(sizes + self._alpha), (data.length, 1))
        for i, feature in self._features.items():
            noisy, records = self.noisy_[:, start : start + feature.size], _public(data.column(i))
            joint += feature.log_likelihood(records, noisy, sizes, self._alpha, self._noise_size)
            start += feature.size
        return log_softmax(joint, axis=1)

    def predict_proba(self, X: Records) -> np.ndarray:
        """Return each row's probability of each of ``classes_``.

        Args:
            X: Rows with the same columns as in `fit`.

        Returns:
            An array with a row for each row of ``X``, which adds up to 1 over the classes.

        Raises:
            ValueError: If the model is not fitted, or the columns differ from those of `fit`.

        Examples:
            >>> model = NaiveBayes(["no", "yes"], categories={0: ["a", "b"]}, epsilon=1e6)
            >>> model = model.fit([["a"], ["a"], ["b"]], ["no", "no", "yes"])
            >>> print(model.predict_proba([["b"]]).round(2))
            [[0.36 0.64]]
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Records) -> np.ndarray:
        """Return each row's most probable class.

        Args:
            X: Rows with the same columns as in `fit`.

        Returns:
            One of ``classes_`` for each row.

        Raises:
            ValueError: If the model is not fitted, or the columns differ from those of `fit`.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Records, y: Records, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of rows whose class is predicted. It is not private.

        ``y`` is read as in `fit`. scikit-learn's own reading would print it in some errors.

        Args:
            X: Rows with the same columns as in `fit`.
            y: The true label of each row. An unknown one counts as a miss.
            sample_weight: A finite weight for each row. By default all count alike.

        Returns:
            The weighted accuracy, with no noise.

        Raises:
            ValueError: If there are no rows, the lengths differ, the weights add up to 0, or
                `predict` refuses ``X``.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        labels = Categories(self.classes_, "classes").locate(_public(read_targets(y, len(best))))
        weights = np.ones(len(best)) if sample_weight is None else sample_weight
        weights = check("sample_weight", weights, FINITE)
        if weights.shape != best.shape or not weights.sum():
            raise ValueError("score needs one or more rows, and any sample_weight one for each")
        return float(np.average(best == labels, weights=weights))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"delta": None, **state}  # version 0.1 pickled none
        if "epsilon_" in state:
            state.setdefault("delta_", 0.0)
        if "_blur" in state:  # fitted by version 0.1
            state["_noise_size"] = state.pop("_blur")
            state["_width_known"] = state["_names"] is not None
            # Given an Arrow table, it kept the columns themselves in place of their names.
            if any(hasattr(name, "to_pylist") for name in state["_names"] or ()):
                state["_names"] = None
        super().__setstate__(state)

    def __sklearn_clone__(self) -> Self:
        """Let a clone remember a caller that recodes ``y``, which a worker's stack would hide."""
        clone = super().__sklearn_clone__()
        if wrapper := find_wrapper(self, self._cloned_in):
            clone._cloned_in = wrapper
        return clone

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.categorical = inputs.string = inputs.sparse = True
        tags.non_deterministic = self.key is None
        return tags

    def _check_columns(self, data: RecordTable) -> None:
        """Check rows to predict. Unlike in `fit`, an error may depend on them, but shows none."""
        expected = self.n_features_in_
        widths = {data.width} if data.rows is None else set(map(_row_width, data.rows))
        if -1 in widths:
            raise ValueError(
                "X must have two axes, with a record per row, but some entry is not a row. "
                "Reshape your data: [row] for one record, or [[x] for x in X] for one column."
            )
        for width in widths - {expected}:
            problem = (
                f"X has {width} features, but NaiveBayes is expecting {expected} features as "
                "input: give the same columns as to fit"
            )
            if self._width_known or data.rows is None or len(widths) > 1 or width < expected:
                raise ValueError(problem)
            warnings.warn(
                f"{problem}. The last {width - expected} are ignored, as fit does for a list of "
                "rows. Fit on an array or DataFrame to have the width checked.",
                stacklevel=3,
            )
        if self._names and data.names and data.names != self._names:
            raise ValueError(f"X must have the columns {self._names}, in that order")

    def _by_column(self) -> tuple[Mapping, Mapping, ArrayLike | None]:
        """Return the columns' categories and bounds, and the bounds of any other column."""
        categories = {} if self.categories is None else self.categories
        check_type("categories", categories, Mapping, "a dict from a column to its labels")
        if isinstance(self.bounds, Mapping):
            return categories, self.bounds, None
        return categories, {}, self.bounds

    def _listed_width(self) -> int | None:
        """Return the width of a list of rows, if the parameters tell it."""
        categories, bounds, others = self._by_column()
        positions = [key for key in (*categories, *bounds) if isinstance(key, int | np.integer)]
        return max(positions, default=-1) + 1 if others is None else None

    def _describe(self, names: list[Hashable] | None, width: int) -> dict[int, Counted | Normal]:
        categories, bounds, others = self._by_column()
        features: dict[int, Counted | Normal] = {}
        for given in (categories, bounds):
            for name, domain in given.items():
                position = names.index(name) if names and name in names else name
                if not (isinstance(position, int | np.integer) and 0 <= position < width):
                    raise ValueError(
                        f"X has no column {name!r}: give the name or position of one of its "
                        f"{width} columns"
                    )
                if position in features:
                    raise ValueError(f"column {name!r} must be described only once")
                features[int(position)] = (
                    Counted(Categories(domain, f"categories[{name!r}]"))
                    if given is categories
                    else self._numeric(Range(domain, f"bounds[{name!r}]"))
                )
        if others is not None:
            features = dict.fromkeys(range(width), self._numeric(Range(others))) | features
        if not features:
            raise ValueError(
                "give categories or bounds for at least one column. They must be public, so they "
                "are never read from X."
            )
        return dict(sorted(features.items()))

    def _numeric(self, limits: Range) -> Counted | Normal:
        if self.bins is None:
            return Normal(limits)
        count = check_count("bins", self.bins, most=MOST_BINS)
        inner = np.linspace(limits.low, limits.high, count + 1)[1:-1]
        return Counted(Bins([-np.inf, *inner, np.inf]))


class _OneAnswer(AbstractMechanism):
    """One entry of a vector's noise. A smaller sensitivity would change some kinds of noise."""

    noise: Mechanism

    batch_shape = ()

    def pair(self) -> Pair:
        return self.noise.entry_pair(jnp.ones(()))


def _query_epsilon(source: Noise, changed: int) -> float:
    """Return the ε of one answer alone, at the δ of all ``changed`` together."""
    epsilon, delta = source.guarantee
    if not delta:  # a pure ε is shared equally; one step up, as the division may have rounded down
        return math.nextafter(epsilon / changed, math.inf)
    try:
        return min(guarantee(_OneAnswer(source.mechanism), 0.0, delta).epsilon, epsilon)
    except TypeError:  # a user's noise may have a pair only for the whole vector
        return epsilon


def _row_width(row: object) -> int:
    """Return the number of cells in a row, or -1 if it is no row."""
    if isinstance(row, str | bytes) or not hasattr(row, "__getitem__"):
        return -1
    if isinstance(row, Mapping) and row.keys() != set(range(len(row))):
        return -1
    return len(row) if isinstance(row, Sized) and getattr(row, "ndim", 1) == 1 else -1


def _public(records: Column) -> Column:
    """Drop the guard against merged labels, which only a release needs."""
    return dataclasses.replace(records, typed=False)
