"""Naive Bayes as a scikit-learn classifier."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from r2dpjax.apps.features import UNIT, Counted, Normal, class_counts
from r2dpjax.apps.noise import HUGE, Noise, entries
from r2dpjax.apps.records import MOST_BINS, Bins, Categories, Range, column, columns
from r2dpjax.numerics.checks import Interval, check_count, check_type
from r2dpjax.numerics.imports import optional
from r2dpjax.secure.budget import single

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
except ImportError:  # the package must import without its extras; the constructor explains
    BaseEstimator, ClassifierMixin = type("BaseEstimator", (), {}), type("ClassifierMixin", (), {})

_ALPHA = Interval(0, 1e100, "(]")
_NOISE = ("epsilon", "metric", "mechanism", "key", "budget")


class NaiveBayes(ClassifierMixin, BaseEstimator):
    """A private naive Bayes classifier for categorical and numeric features.

    ``classes`` lists the labels. ``categories`` maps each categorical column to its labels, and
    ``bounds`` each numeric column to (low, high); or ``bounds`` is one pair for all the other
    columns. A column is given by its name in a DataFrame, or by its position, and those not
    given are ignored. A numeric feature is normal within a class, or with ``bins`` is cut into
    that many equal bins. ``alpha`` is added to every count.

    Neighbours differ by adding or removing one row. That changes its class's count, one count
    for each categorical or binned feature and two sums for each normal one, each by at most 1.
    A row of an unknown class is left out, and so is an unknown category. Every `fit` is a new
    release, so cross-validation costs ε for each fold. Clones share one ``budget``.

    After `fit`, ``epsilon_`` is the total pure ε, ``query_epsilon_`` is that of one count or sum
    alone, and ``mechanism_`` has the derived sensitivity. ``noisy_`` has a row for each class:
    its count, then each feature's counts or sums in column order.

    >>> model = NaiveBayes(["no", "yes"], categories={0: ["a", "b"]}, epsilon=1e6)
    >>> print(model.fit([["a"], ["a"], ["b"]], ["no", "no", "yes"]).predict([["b"]]))
    ['yes']
    """

    def __init__(
        self,
        classes: Any,
        *,
        categories: Mapping | None = None,
        bounds: Any = None,
        bins: int | None = None,
        alpha: float = 1.0,
        epsilon: float | None = None,
        metric: Any = None,
        mechanism: Any = None,
        key: Any = None,
        budget: Any = None,
    ) -> None:
        optional("sklearn", "learn")
        self.classes, self.categories, self.bounds = classes, categories, bounds
        self.bins, self.alpha = bins, alpha
        self.epsilon, self.metric, self.mechanism = epsilon, metric, mechanism
        self.key, self.budget = key, budget

    def fit(self, X: Any, y: Any) -> Self:
        """Release the model's counts and sums."""
        classes, alpha = Categories(self.classes, "classes"), single("alpha", self.alpha, _ALPHA)
        names = list(X.columns) if hasattr(X, "columns") else None
        table = columns(X, self._listed_width(), "X")
        features = self._describe(names, len(table))
        labels = classes.locate(column(y, "y"))
        if len(labels) != len(table[0]):
            raise ValueError("X and y must have the same number of rows")

        known = labels >= 0
        labels = labels[known]
        sums = [f.sums(table[i][known], labels, classes.size) for i, f in features.items()]
        changed = 1 + sum(feature.changed for feature in features.values())
        source = Noise(entries(changed, 1), {name: getattr(self, name) for name in _NOISE})  # type: ignore[arg-type]
        self.noisy_ = source.add(np.hstack([class_counts(labels, classes.size), *sums]), UNIT)
        self.mechanism_, self.epsilon_ = source.mechanism, source.epsilon
        self.query_epsilon_ = float(np.nextafter(source.epsilon / changed, np.inf))
        self._blur = min(float(source.mechanism.quantile(0.9)), HUGE)
        self._features, self._alpha, self._names = features, alpha, names

        uniform = len({type(label) for label in classes.labels}) == 1
        plain = uniform and np.isscalar(classes.labels[0])
        self.classes_ = np.array(classes.labels) if plain else np.fromiter(classes.labels, object)
        order = np.argsort(self.classes_) if plain else np.arange(classes.size)
        # scikit-learn's scorers take the classes to be sorted.
        self.classes_, self.noisy_ = self.classes_[order], self.noisy_[order]
        self.n_features_in_ = len(table)
        self.__dict__.pop("feature_names_in_", None)
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return each row's log-probability of each of ``classes_``. This costs no privacy."""
        optional("sklearn.utils.validation", "learn").check_is_fitted(self)
        table = columns(X, self.n_features_in_, "X")
        if len(table) != self.n_features_in_:
            raise ValueError(f"X must have {self.n_features_in_} columns, got {len(table)}")
        if self._names and hasattr(X, "columns") and list(X.columns) != self._names:
            raise ValueError(f"X must have the columns {self._names}, got {list(X.columns)}")
        sizes, start = np.maximum(self.noisy_[:, 0], 0.0), 1
        joint = np.tile(np.log(sizes + self._alpha), (len(table[0]), 1))
        for i, feature in self._features.items():
            noisy = self.noisy_[:, start : start + feature.size]
            joint += feature.log_likelihood(table[i], noisy, sizes, self._alpha, self._blur)
            start += feature.size
        return log_softmax(joint, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's probability of each of ``classes_``."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.categorical = inputs.string = inputs.sparse = True
        tags.non_deterministic = self.key is None
        return tags

    def _by_column(self) -> tuple[Mapping, Mapping, Any]:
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

    def _describe(self, names: list | None, width: int) -> dict[int, Counted | Normal]:
        categories, bounds, others = self._by_column()
        features: dict[int, Counted | Normal] = {}
        for given in (categories, bounds):
            for name, domain in given.items():
                position = names.index(name) if names and name in names else name
                if not (isinstance(position, int | np.integer) and 0 <= position < width):
                    raise ValueError(f"X has no column {name!r}: it has {names or range(width)}")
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
