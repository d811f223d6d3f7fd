"""Standard errors, bands and tests from draws."""
