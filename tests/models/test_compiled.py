import sys

import pytest
from numba.core import caching

from longdr.models import compiled
from longdr.models.compiled import kernel


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    ("owner", "step"),
    [
        (caching._CacheLocator, "ensure_cache_path"),
        (caching.IndexDataCacheFile, "load"),
        (caching.IndexDataCacheFile, "save"),
    ],
)
def test_a_cache_that_cannot_be_used_is_done_without(monkeypatch, tmp_path, owner, step):
    def refused(*_):
        refusals.append(step)
        raise OSError(30, "Read-only file system")

    refusals = []
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(owner, step, refused)
    assert kernel(double)(21) == 42 and refusals


def test_machine_code_is_kept_where_it_can_be(monkeypatch, tmp_path):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    first, second = kernel(double), kernel(double)
    assert first(1) == second(1) == 2 and second.stats.cache_hits.total() == 1


@pytest.mark.parametrize("watched", [True, False])
def test_compiling_is_announced_once_and_only_to_a_person(monkeypatch, tmp_path, capsys, watched):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(double, "__module__", compiled.__name__)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    monkeypatch.setattr(compiled._notice, "given", False)
    assert kernel(double)(1) == kernel(double)(1.0) == 2
    assert capsys.readouterr().err.count("compiling") == watched
    compiled._notice.given = False
    assert kernel(double)(1) == 2  # from the disk
    assert not capsys.readouterr().err
