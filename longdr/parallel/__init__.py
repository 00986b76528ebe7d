"""Workers, threads and progress."""
