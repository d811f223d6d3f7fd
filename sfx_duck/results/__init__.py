"""`Result`, and the summary and the report that it assembles from its analyses."""
