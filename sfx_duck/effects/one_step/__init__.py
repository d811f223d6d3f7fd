"""One-step draws: effects that follow each draw to first order, for large samples."""
