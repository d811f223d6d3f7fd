"""Which of the source's columns a fit uses, and the SQL that reads them."""
