"""Formula text to terms, and terms to SQL. Nothing here runs Python from a formula."""
