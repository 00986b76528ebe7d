"""From files, databases and tables in memory to a polars frame."""
