"""A PostgreSQL server for the tests that need one."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.programs import program


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@dataclass
class Server:
    programs: Path
    url: str

    def psql(self, sql):
        run(self.programs / "psql", "-X", "-v", "ON_ERROR_STOP=1", self.url, input=sql)


@pytest.fixture(scope="session")
def postgres():
    """A private server on a Unix socket. Its path must be short, so it is not under tmp_path."""
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")  # Debian keeps these off the PATH.
    programs = program("initdb", *debian).resolve().parent
    with tempfile.TemporaryDirectory(prefix="pg") as folder:
        owner = {"cwd": folder}
        if os.geteuid() == 0:  # PostgreSQL does not run as root.
            shutil.chown(folder, "nobody")
            owner["user"] = "nobody"
        settings = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale"]
        run(programs / "initdb", *settings, "--no-sync", "data", **owner)
        control = [programs / "pg_ctl", "--pgdata=data", "--log=log"]
        run(*control, "start", "-o", f"-h '' -p 5432 -k '{folder}'", **owner)
        yield Server(programs, f"postgresql://postgres:@/postgres?host={folder}&port=5432")
        run(*control, "stop", "--mode=immediate", **owner)
