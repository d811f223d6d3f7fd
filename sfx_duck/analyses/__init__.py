"""A folder for each analysis, and their registry."""
