"""`gpuseg paint`."""

import secrets
import threading
import warnings
import webbrowser
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpuseg.cli import console, options
from gpuseg.core.errors import ConvergenceWarning, InputError, import_extra

if TYPE_CHECKING:
    from gpuseg.paint.picture import Source


def paint(
    inputs: options.Inputs,
    output: Annotated[
        Path, typer.Option("-o", "--output", help="The folder for marks and results.")
    ],
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="On 127.0.0.1.  [default: 8642, or any if that is taken]"
        ),
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the address.")
    ] = False,
    backbone: options.Backbone = None,
    pages: options.Pages = None,
    nodata: options.Nodata = None,
    device: options.Device = None,
) -> None:
    """Mark pictures or video in the browser, and see the result."""
    for module in ("starlette", "uvicorn"):
        import_extra(module, "paint")
    from gpuseg.paint import server
    from gpuseg.paint.workspace import Workspace

    if output.exists() and not output.is_dir():
        raise typer.BadParameter(f"{output} is no folder", param_hint="--output")
    reading = options.given(pages=pages, nodata=nodata)
    sources = _sources(inputs, output)
    torch_device = options.open_device(device)
    token = secrets.token_urlsafe(24)
    # A preview that stops short is soon replaced. No thread has started yet.
    warnings.simplefilter("ignore", ConvergenceWarning)
    with (
        server.listen(port) as listener,
        closing(Workspace(sources, output, torch_device, backbone, reading)) as workspace,
    ):
        running = server.server_for(server.application(workspace, token))
        _, bound_port = listener.getsockname()
        address = f"http://127.0.0.1:{bound_port}/{token}/"
        print(address, flush=True)
        console.inform(f"Marks are kept in {output} as they are made. Ctrl-C stops.")
        console.resume_garbage_collection()
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        with suppress(KeyboardInterrupt):
            running.run([listener])


def _sources(inputs: list[Path], output: Path) -> list["Source"]:
    """The pictures and videos that other commands would find, without what this one has written."""
    from gpuseg.jobs.clips import PicturesAndVideos, is_video
    from gpuseg.jobs.search import Search
    from gpuseg.paint.folder import SETTINGS, is_ours
    from gpuseg.paint.picture import Source

    search = Search(PicturesAndVideos(), inputs, output)
    found = [
        Source(source.path, source.variable, name, is_video(source.path))
        for source, name in search.found.items()
        if not is_ours(source.path.absolute())
    ]
    others = [
        path
        for path in search.passed_over
        if path.name != SETTINGS and not is_ours(path.absolute())
    ]
    if others:
        console.inform(f"Passed over {len(others)} that are no pictures, such as {others[0]}")
    if not any(source.path.exists() for source in found):
        raise InputError(f"there is no picture in {', '.join(map(str, inputs))}")
    return found
