"""What all results have in common."""

from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from gpuseg import viz
from gpuseg.core.notes import Note

# The metadata of a field with one value a step. For a sample that stopped sooner, the last repeats.
HISTORY = {"history": True}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The base of every result. In a notebook it shows as a picture.

    Attributes:
        converged: Whether the solver met its tolerance, one bool a sample.
        iterations: The steps it took, one int64 a sample.
        notes: The guesses that were made about the input, each with the option that turns it off.
    """

    converged: Tensor
    iterations: Tensor
    notes: tuple[Note, ...] = field(default=(), repr=False)

    def _content(self) -> dict[str, Any]:
        """Its fields by name, but for the notes."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "notes"}

    def _panels(self) -> list[Tensor]:
        """RGB pictures of the first sample."""
        raise NotImplementedError

    def _first(self, tensor: Tensor) -> Tensor:
        """The first sample of a field."""
        return tensor[(0,) * self.converged.ndim]

    def _repr_png_(self) -> bytes | None:
        return viz.to_png(viz.contact_sheet(self._panels())) if self.converged.numel() else None

    def __repr__(self) -> str:
        def describe(value: object) -> str:
            if not isinstance(value, Tensor):
                return repr(value)
            if value.ndim == 0:
                return str(value.detach().cpu().numpy())
            return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"

        shown = [f"{f.name}={describe(getattr(self, f.name))}" for f in fields(self) if f.repr]
        if self.notes:
            shown.append(f"notes={[note.kind for note in self.notes]}")
        return f"{type(self).__name__}({', '.join(shown)})"
