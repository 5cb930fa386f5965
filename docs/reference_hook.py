"""An MkDocs hook. mkdocstrings looks for a written `__all__`, and gpuseg's comes from its stub."""

import inspect

import gpuseg


def on_page_markdown(markdown: str, **_: object) -> str:
    """Name the functions and classes that `::: gpuseg` stands for."""
    names = [name for name in gpuseg.__all__ if not inspect.ismodule(getattr(gpuseg, name))]
    listed = f"::: gpuseg\n    options:\n      members: [{', '.join(names)}]\n"
    return markdown.replace("::: gpuseg\n", listed)
