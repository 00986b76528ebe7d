from tests.data.sources.server import postgres  # noqa: F401
