"""Pictures of results, drawn from plain tensors. All are uint8 `(3,H,W)` on the CPU."""

from gpuseg.viz.draw import colorize, overlay, palette, stretched, to_rgb
from gpuseg.viz.sheet import contact_sheet, to_png

__all__ = ["colorize", "contact_sheet", "overlay", "palette", "stretched", "to_png", "to_rgb"]
