"""The plain arrays that an analysis sees."""
