import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from longdr.cli import app
from tests.sources.server import postgres  # noqa: F401

EXAMPLES = Path(__file__).parents[2] / "examples" / "plans"


@pytest.fixture
def examples(tmp_path):
    """A copy of the example plans and their data."""
    return shutil.copytree(EXAMPLES, tmp_path / "plans")


@pytest.fixture
def longdr_says(tmp_path, monkeypatch):
    """Run the command line, and return its output once it has ended with `status`."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, status=0):
        outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return " ".join(outcome.output.split())

    return invoke


@pytest.fixture
def edited(examples):
    """Return an example plan with some text replaced."""

    def edit(name, *replacements):
        text = (examples / name).read_text()
        for old, new in zip(replacements[::2], replacements[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (examples / "edited.toml").write_text(text, encoding="utf-8")
        return examples / "edited.toml"

    return edit
