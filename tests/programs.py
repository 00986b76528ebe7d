"""The programs outside Python that some tests need."""

import os
import shutil
from pathlib import Path

import pytest


def program(*names):
    """The first of these names or paths that can be run. Without one, skip, or in CI fail."""
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"This test needs {names[0]} on the PATH.")
    return Path(path)
