"""An analysis's tables and warnings, with no display."""
