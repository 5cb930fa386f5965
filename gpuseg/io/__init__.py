"""Pictures and label files. Files are recognised by content, and appear whole or not at all."""

from gpuseg.io.images import read_image, write_image
from gpuseg.io.labels import read_labels, write_labels

__all__ = ["read_image", "read_labels", "write_image", "write_labels"]
