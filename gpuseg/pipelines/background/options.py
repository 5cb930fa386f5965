"""The options of `masked_rpca` and of the stream, and the guesses that they can turn off."""

from collections.abc import Collection
from typing import NamedTuple, get_args

from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError
from gpuseg.methods.rpca.step import Method

_GUESSES = {
    "blank_frame": "frames of one colour are taken for a loss of signal, and nothing moves in them",
    "ghost": "a still patch whose outline only the background has is taken for uncovered background",
    "scene_cut": "a sudden change of most of the view is taken for a cut, and starts a new scene",
    "shadow": "a change of light that keeps the background's colour and texture is taken for a shadow",
    "shake": "the whole view moves by a few pixels, which is taken for a shake of the camera",
}


class Guesses(NamedTuple):
    """Which guesses about a clip may be made."""

    turned_off: frozenset[str] = frozenset()

    @classmethod
    def without(cls, no_guess: object, made: Collection[str] = tuple(_GUESSES)) -> "Guesses":
        """`no_guess` is one kind or several, from among those `made` by the caller."""
        kinds = [no_guess] if isinstance(no_guess, str) else no_guess
        if not isinstance(kinds, Collection):
            raise InputError(f"no_guess must be a kind of guess, or a list of them; got {kinds!r}")
        for kind in kinds:
            checks.choice("no_guess", kind, made)
        return cls(frozenset(kinds))

    def allows(self, kind: str) -> bool:
        return kind not in self.turned_off


def record_guess(kind: str) -> None:
    advice = f"To turn this off, pass no_guess={kind!r}, or --no-guess {kind}"
    notes.record(kind, f"{_GUESSES[kind]}. {advice}")


class Options(NamedTuple):
    """Those of `masked_rpca`."""

    threshold: float | None
    smoothness: float
    steadiness: float | None
    method: Method
    tol: float
    max_iter: int
    min_size: int | None
    guesses: Guesses

    def checked(self) -> "Options":
        checks.stopping(self.tol, self.max_iter)
        checks.choice("method", self.method, get_args(Method))
        checks.number("smoothness", self.smoothness, least=0)
        if self.steadiness is not None:
            checks.number("steadiness", self.steadiness)
        if self.threshold is not None:
            checks.number("threshold", self.threshold)
        if self.min_size is not None:
            checks.integer("min_size", self.min_size)
        return self
