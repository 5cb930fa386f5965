"""`Lorsal`: a sparse classifier in the manner of scikit-learn."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.errors import InputError
from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float
from gpuseg.image.arrays import as_tensor
from gpuseg.methods.lorsal import step
from gpuseg.runtime.precision import full_precision
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

Values: TypeAlias = Tensor | np.ndarray[Any, Any]

_KIND, _VERSION = "a Lorsal model", 1
# Prediction holds this many basis values at once.
_RUN = 1 << 20


class Fitted(NamedTuple):
    """softmax(basis((x − mean) / scale) · weights + intercept). With no landmarks it is linear.

    A batch of them has a leading axis on every part.
    """

    mean: Tensor
    scale: Tensor
    weights: Tensor
    intercept: Tensor
    landmarks: Tensor | None = None

    def probabilities(self, features: Tensor) -> Tensor:
        """`(..., N, K)` for `(..., N, F)`, a run of rows at a time."""
        like = as_float(features[..., :0, :])
        mean, scale, weights, intercept = (part.to(like) for part in self[:4])
        landmarks = None if self.landmarks is None else self.landmarks.to(like)
        most, found = _RUN * (16 if execution.is_queued(like) else 1), []
        for run in features.split(max(1, most // max(*weights.shape[-2:], mean.shape[-1])), -2):
            basis = gaussians((as_float(run) - mean[..., None, :]) / scale[..., None, :], landmarks)
            # With the classes first, where a softmax over few is several times as fast.
            found.append((weights.mT @ basis.mT).add_(intercept[..., None]).softmax(-2))
        return torch.cat(found, -1).mT

    def pruned(self) -> "Fitted":
        """A batch without the landmarks that none of its samples uses."""
        if self.landmarks is None:
            return self
        used = self.weights.any(2).any(0).nonzero()[:, 0]
        return self._replace(weights=self.weights[:, used], landmarks=self.landmarks[:, used])

    def sample(self, index: int) -> "Fitted":
        """One of a batch."""
        return Fitted(*(x if x is None else x[index] for x in self))  # type: ignore[arg-type]


def gaussians(points: Tensor, landmarks: Tensor | None) -> Tensor:
    """The basis `(N, landmarks)`, or a batch of them. With no landmarks it is the points themselves."""
    if landmarks is None:
        return points
    sizes = points.square().sum(-1, keepdim=True) + landmarks.square().sum(-1)[..., None, :]
    # The floor keeps the result clear of slow subnormal numbers.
    return (points @ landmarks.mT).add_(sizes, alpha=-0.5).clamp_(-30, 0).exp_()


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
        names = classes.numpy(force=True) if isinstance(classes, Tensor) else np.asarray(classes)
        if names.shape != points.shape[:1] or len(names) == 0:
            raise InputError(
                f"classes needs one value for each of the {len(points)} rows of features, and at "
                f"least one; got shape {names.shape}"
            )
        if names.dtype.kind == "f" and not (np.isfinite(names) & (names == names.round())).all():
            raise InputError("classes has fractions or NaN; use whole numbers or names")
        found, numbers = np.unique(names, return_inverse=True)
        targets = torch.from_numpy(numbers[:, None] == np.arange(len(found))).to(points)
        fitted, converged, iterations = train(self, points[None], targets[None], "Lorsal")
        self._fitted = fitted.sample(0)
        self.classes_: Values = found
        if isinstance(classes, Tensor):
            self.classes_ = torch.from_numpy(found).to(points.device)
        self.converged_, self.n_iter_ = bool(converged), int(iterations)
        return self

    @full_precision
    def predict_proba(self, features: Values) -> Values:
        """`(N, K)`, with columns in the order of `classes_`. Memory beyond that stays small."""
        points = _as_features(features)
        if points.shape[1] != self.n_features_in_:
            raise InputError(
                f"features has {points.shape[1]} columns; the model has {self.n_features_in_}"
            )
        found = self._model.probabilities(points).contiguous()
        return found if isinstance(features, Tensor) else found.numpy()

    def predict(self, features: Values) -> Values:
        """The likeliest class of each row."""
        best = self.predict_proba(features).argmax(1)
        if isinstance(best, Tensor) and (
            isinstance(self.classes_, Tensor) or self._names.dtype.kind in "biuf"
        ):
            return torch.as_tensor(self.classes_, device=best.device)[best]
        return self._names[best.cpu().numpy() if isinstance(best, Tensor) else best]

    def score(self, features: Values, classes: Values) -> float:
        """The share of rows that are predicted rightly."""
        first, second = (
            v.numpy(force=True) if isinstance(v, Tensor) else np.asarray(v)
            for v in (self.predict(features), classes)
        )
        return float((first == second).mean())

    @property
    def n_features_in_(self) -> int:
        return len(self._model.mean)

    @property
    def coef_(self) -> Tensor:
        """`(K, F)` in the features' own units, or for `"rbf"` one column a landmark in use."""
        model = self._model
        return model.weights.T / (model.scale if model.landmarks is None else 1)

    @property
    def intercept_(self) -> Tensor:
        model = self._model
        return model.intercept - (self.coef_ @ model.mean if model.landmarks is None else 0)

    def save(self, path: PathLike) -> None:
        """Write the fitted model as a safetensors file."""
        tensors = {name: part for name, part in self._model._asdict().items() if part is not None}
        facts = {
            "settings": {
                k: v.item() if isinstance(v, np.generic) else v for k, v in asdict(self).items()
            },
            "classes": self._names.tolist(),
            "converged": self.converged_,
            "iterations": self.n_iter_,
        }
        serialization.save(path, _KIND, _VERSION, tensors, facts)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a model that `save` wrote."""
        with reading(path):
            tensors, facts = serialization.load(path, _KIND, _VERSION)
            model = cls(**facts["settings"])
            model._fitted, model.classes_ = Fitted(**tensors), np.array(facts["classes"])
            model.converged_, model.n_iter_ = facts["converged"], facts["iterations"]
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

    @property
    def _names(self) -> np.ndarray[Any, Any]:
        return (
            self.classes_.numpy(force=True) if isinstance(self.classes_, Tensor) else self.classes_
        )


class _NotFittedError(InputError, AttributeError):
    """An `AttributeError` too, so that `hasattr(model, "coef_")` answers."""


@full_precision
def train(
    settings: Lorsal, points: Tensor, targets: Tensor, name: str | None
) -> tuple[Fitted, Tensor, Tensor]:
    """Fit `points` `(B, N, F)` to `targets` `(B, N, K)`. Also returns `converged` and `iterations`.

    Rows whose targets are 0 only fill up the end of a sample, and have no effect.
    """
    checks.choice("kernel", settings.kernel, ("rbf", "linear"))
    checks.stopping(settings.tol, settings.max_iter)
    l1, width = checks.number("l1", settings.l1), checks.number("width", settings.width)
    count, draws = checks.integer("landmarks", settings.landmarks), Generator(settings.seed, points)

    shares = shares_of(targets)
    mean, scale, landmarks = shares @ points, torch.ones_like(points[:, :1]), None
    if settings.standardize:
        spread = (shares @ (points - mean).square()).sqrt()
        scale = spread.where(spread > 1e-6 * mean.abs(), 1)
    basis = points = (points - mean) / scale
    if settings.kernel == "rbf":
        radius = (shares @ points.square().sum(2, keepdim=True)).sqrt()
        radius = width * radius.where(radius > 1e-6, 1)
        points, scale = points / radius, scale * radius
        odds = (targets / targets.sum(1, keepdim=True)).sum(2) / draws.exponential(points.shape[1])
        odds, chosen = odds.topk(min(count, points.shape[1]))
        landmarks = points.take_along_dim(chosen[..., None], 1)
        basis = gaussians(points, landmarks) * (odds > 0)[:, None]

    center = shares @ basis
    found, converged, iterations = step.fit(
        basis - center, targets, l1, tol=settings.tol, max_iter=settings.max_iter, name=name
    )
    weights, intercept = found[:, :-1], found[:, -1:] - center @ found[:, :-1]
    fitted = Fitted(mean[:, 0], scale[:, 0], weights, intercept[:, 0], landmarks)
    return fitted.pruned(), converged, iterations


def shares_of(targets: Tensor) -> Tensor:
    """`(B, 1, N)`: what takes the mean over the rows that have a target."""
    exists = targets.any(2)[:, None].to(targets)
    return exists / exists.sum(2, keepdim=True)


def _as_features(value: object) -> Tensor:
    is_listed = not isinstance(value, Tensor | np.ndarray)
    points = as_tensor("features", np.asarray(value) if is_listed else value)
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(f"features must be (N, F), one row a sample; got {tuple(points.shape)}")
    checks.finite("features", points)
    return points
