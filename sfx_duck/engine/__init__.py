"""Where the data lives: opening it, querying it and scanning it in batches."""
