"""`Lorsal`: a sparse classifier in the manner of scikit-learn."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.methods.lorsal import step
from gpuseg.methods.lorsal.basis import gaussian_basis, linear_basis, shares_of
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.runtime.precision import full_precision
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

Array: TypeAlias = np.ndarray[Any, Any]
Values: TypeAlias = Tensor | Array

_KIND = "a Lorsal model"
_VERSION = 1


@dataclass(kw_only=True, eq=False)
class Lorsal:
    """Multinomial logistic regression with an L1 penalty (Bioucas-Dias and Figueiredo, 2009).

    It minimises Σ −log p(class | features) + `l1` · ‖weights‖₁, with a free intercept. Tensors give
    tensors on their device, and arrays give arrays. It works in scikit-learn's pipelines.

    Args:
        l1: The penalty, which is scikit-learn's 1 / C. Higher is sparser and smoother.
        kernel: `"rbf"` for Gaussians round some of the training samples, or `"linear"`.
        width: The Gaussians' σ, as a multiple of the samples' root mean square distance from
            their mean. Lower follows finer detail.
        landmarks: The most Gaussians to use. They are shared out evenly among the classes.
        standardize: Scale each feature to unit variance first.
        seed: Seeds the choice of landmarks.
        tol: Stop when the objective changes by less than this share a step.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> model = gpuseg.Lorsal().fit(torch.tensor([[0.0], [1], [2]]), torch.tensor([7, 3, 7]))
        >>> model.predict(torch.tensor([[1.1], [1.9]])).tolist()
        [3, 7]
    """

    l1: float = 0.05
    kernel: Literal["rbf", "linear"] = "rbf"
    width: float = 0.7
    landmarks: int = 512
    standardize: bool = True
    seed: int = 0
    tol: float = 1e-5
    max_iter: int = 5000

    def fit(self, features: Values, classes: Values) -> Self:
        """Learn from `features` `(N, F)` and their `classes` `(N,)`, which may be any values."""
        points = as_float(_as_features(features)).detach()
        names, numbers = np.unique(_as_classes(classes, len(points)), return_inverse=True)
        one_hot = numbers[:, None] == np.arange(len(names))
        targets = torch.from_numpy(one_hot).to(points)
        training = train(self, points[None], targets[None], "Lorsal")

        self._fitted = training.fitted.sample(0)
        self.classes_: Values = names
        if isinstance(classes, Tensor):
            self.classes_ = torch.from_numpy(names).to(points.device)
        self.converged_ = bool(training.converged)
        self.n_iter_ = int(training.iterations)
        return self

    @full_precision
    def predict_proba(self, features: Values) -> Values:
        """`(N, K)`, with columns in the order of `classes_`. Memory beyond that stays small."""
        points = _as_features(features)
        if points.shape[1] != self.n_features_in_:
            raise InputError(
                f"features has {points.shape[1]} columns; the model has {self.n_features_in_}"
            )
        probabilities = self._model.probabilities(points).contiguous()
        return probabilities if isinstance(features, Tensor) else probabilities.numpy()

    def predict(self, features: Values) -> Values:
        """The likeliest class of each row."""
        best = self.predict_proba(features).argmax(1)
        # A tensor cannot hold classes that are strings or objects.
        is_numeric = isinstance(self.classes_, Tensor) or self.classes_.dtype.kind in "biuf"
        if isinstance(best, Tensor) and is_numeric:
            return torch.as_tensor(self.classes_, device=best.device)[best]
        return _as_array(self.classes_)[_as_array(best)]

    def score(self, features: Values, classes: Values) -> float:
        """The share of rows that are predicted rightly."""
        is_right = _as_array(self.predict(features)) == _as_array(classes)
        return float(is_right.mean())

    @property
    def n_features_in_(self) -> int:
        return len(self._model.mean)

    @property
    def coef_(self) -> Tensor:
        """`(K, F)` in the features' own units, or for `"rbf"` one column a landmark in use."""
        model = self._model
        if model.landmarks is not None:
            return model.weights.T.clone()
        return model.weights.T / model.scale

    @property
    def intercept_(self) -> Tensor:
        model = self._model
        if model.landmarks is not None:
            return model.intercept.clone()
        return model.intercept - self.coef_ @ model.mean

    def save(self, path: PathLike) -> None:
        """Write the fitted model as a safetensors file."""
        tensors = {name: part for name, part in self._model._asdict().items() if part is not None}
        metadata = {
            "settings": {name: _as_builtin(value) for name, value in asdict(self).items()},
            "classes": _as_array(self.classes_).tolist(),
            "converged": self.converged_,
            "iterations": self.n_iter_,
        }
        serialization.save(path, _KIND, _VERSION, tensors, metadata)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a model that `save` wrote."""
        with reading(path):
            tensors, metadata = serialization.load(path, _KIND, _VERSION)
            model = cls(**metadata["settings"])
            model._fitted = Fitted(**tensors)
            model.classes_ = np.array(metadata["classes"])
            model.converged_ = metadata["converged"]
            model.n_iter_ = metadata["iterations"]
        return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **settings: Any) -> Self:
        for name, value in settings.items():
            checks.choice("a setting of Lorsal", name, list(self.get_params()))
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, Tags, TargetTags

        return Tags("classifier", TargetTags(required=True), classifier_tags=ClassifierTags())

    @property
    def _model(self) -> Fitted:
        if "_fitted" not in vars(self):
            raise _NotFittedError("this Lorsal has not been fitted; call fit or load first")
        return self._fitted


class _NotFittedError(InputError, AttributeError):
    """An `AttributeError` too, so that `hasattr(model, "coef_")` answers."""


class Training(NamedTuple):
    """A batch of models, and how each solve went."""

    fitted: Fitted
    converged: Tensor
    iterations: Tensor


@full_precision
def train(settings: Lorsal, points: Tensor, targets: Tensor, name: str | None) -> Training:
    """Fit `points` `(B, N, F)` to `targets` `(B, N, K)`. A warning names the caller as `name`.

    Rows whose targets are 0 only pad the end of a sample, and have no effect.
    """
    checks.choice("kernel", settings.kernel, ("rbf", "linear"))
    checks.stopping(settings.tol, settings.max_iter)
    l1 = checks.number("l1", settings.l1)
    width = checks.number("width", settings.width)
    count = checks.integer("landmarks", settings.landmarks)
    generator = Generator(settings.seed, points)

    shares = shares_of(targets)
    basis = linear_basis(points, shares, standardize=settings.standardize)
    if settings.kernel == "rbf":
        basis = gaussian_basis(
            basis, targets, shares, width=width, count=count, generator=generator
        )

    # The solver takes centred features. Their mean then moves into the intercept.
    center = shares @ basis.values
    solution = step.fit(
        basis.values - center, targets, l1, tol=settings.tol, max_iter=settings.max_iter, name=name
    )
    weights = solution.weights[:, :-1]
    intercept = solution.weights[:, -1:] - center @ weights
    fitted = Fitted(basis.mean[:, 0], basis.scale[:, 0], weights, intercept[:, 0], basis.landmarks)
    return Training(fitted.pruned(), solution.converged, solution.iterations)


def _as_features(value: object) -> Tensor:
    if not isinstance(value, Tensor | np.ndarray):
        value = np.asarray(value)
    points = as_tensor("features", value)
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(f"features must be (N, F), one row a sample; got {tuple(points.shape)}")
    checks.finite("features", points)
    return points


def _as_classes(value: Values, rows: int) -> Array:
    classes = _as_array(value)
    if classes.shape != (rows,) or rows == 0:
        raise InputError(
            f"classes needs one value for each of the {rows} rows of features, and at "
            f"least one; got shape {classes.shape}"
        )
    if classes.dtype.kind == "f":
        is_whole = np.isfinite(classes) & (classes == classes.round())
        if not is_whole.all():
            raise InputError("classes has fractions or NaN; use whole numbers or names")
    return classes


def _as_array(values: Values) -> Array:
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    return np.asarray(values)


def _as_builtin(value: object) -> object:
    """A parameter search gives NumPy scalars, which JSON cannot hold."""
    return value.item() if isinstance(value, np.generic) else value
