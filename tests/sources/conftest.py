from tests.sources.server import postgres  # noqa: F401
