"""Several pictures as one."""

import io
import math
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

# In pixels.
_MARGIN = 6
_CAPTION_HEIGHT = 24
_FONT_SIZE = 16


def contact_sheet(
    panels: Sequence[Tensor], *, titles: Sequence[str] = (), columns: int | None = None
) -> Tensor:
    """uint8 `(3,H,W)` panels side by side on white, in rows of `columns`, each under its title."""
    columns = columns or len(panels)
    caption = _CAPTION_HEIGHT if titles else 0
    height = max(panel.shape[1] for panel in panels) + caption + _MARGIN
    width = max(panel.shape[2] for panel in panels) + _MARGIN
    rows = math.ceil(len(panels) / columns)
    sheet = Image.new("RGB", (columns * width - _MARGIN, rows * height - _MARGIN), "white")
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        left = column * width
        top = row * height
        sheet.paste(_as_image(panel), (left, top + caption))
        if index < len(titles):
            font = ImageFont.load_default(_FONT_SIZE)
            ImageDraw.Draw(sheet).text((left + 2, top + 2), titles[index], "black", font)
    return torch.from_numpy(np.array(sheet)).permute(2, 0, 1)


def to_png(picture: Tensor) -> bytes:
    """A uint8 `(3,H,W)` picture as the bytes of a PNG file."""
    stream = io.BytesIO()
    _as_image(picture).save(stream, "PNG")
    return stream.getvalue()


def _as_image(picture: Tensor) -> Image.Image:
    return Image.fromarray(picture.permute(1, 2, 0).contiguous().numpy())
