"""Plan files: an analysis written down in TOML, to be rerun on each cut of the data."""
