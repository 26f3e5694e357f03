"""The project's own versioned files of results and unfinished runs."""
