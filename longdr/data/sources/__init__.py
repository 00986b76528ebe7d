"""One module for each kind of file or database that `longdr.read` knows."""
