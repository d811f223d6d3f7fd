"""Results as tables, summaries, charts, stored runs and reports."""
