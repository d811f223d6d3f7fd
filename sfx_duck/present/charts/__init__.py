"""The frame, parts and options of a chart, and saving it."""
