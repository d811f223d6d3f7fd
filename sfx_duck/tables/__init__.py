"""The definitions of the output tables, and an analysis's findings as plain data."""
