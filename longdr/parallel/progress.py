"""A progress bar on a terminal or in a notebook, and silence anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape

Advance = Callable[[int], None]


@contextmanager
def progress(label: str | None, total: int) -> Iterator[Advance]:
    """Yield a function to call with the number of items just finished."""
    if label is not None and _in_notebook():
        yield from _notebook_bar(label, total)
    elif label is not None and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape as plain
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(plain(label), total=total)
            yield lambda count: bar.advance(task, count)
    else:
        yield lambda count: None


def announce(text: str) -> None:
    """Explain a wait to someone who is watching. A log has no use for it."""
    if sys.stderr is not None and (_in_notebook() or sys.stderr.isatty()):
        print(text, file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _notebook_bar(label: str, total: int) -> Iterator[Advance]:
    """A plain HTML bar, since rich's needs widgets that a notebook may lack."""
    done = 0

    def bar() -> dict[str, str]:
        element = f'<progress value="{done}" max="{total}"></progress>'
        return {"text/html": f"{escape(label)} {element} {done}/{total}"}

    def advance(count: int) -> None:
        nonlocal done
        before, done = done, done + count
        if done * 50 // total > before * 50 // total:
            handle.update(bar(), raw=True)

    handle = sys.modules["IPython"].display.display(bar(), raw=True, display_id=True)
    try:
        yield advance
    finally:
        handle.update({"text/html": ""}, raw=True)
