"""From cells of text to typed columns, for CSV, Excel and JSON alike."""
