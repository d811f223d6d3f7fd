"""One web page about a run."""
