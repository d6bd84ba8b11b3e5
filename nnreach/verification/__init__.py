"""Requirements, the dispatcher, and the way from findings to verdicts."""
