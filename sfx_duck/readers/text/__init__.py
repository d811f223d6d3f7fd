"""From cells of text to typed columns, for CSV, Excel and JSON alike.

The steps, in order:

1. `encodings`, `delimiters` and `header` find how a file is laid out.
2. `grid` loads its cells as text, and `footer` removes the rows that are not data.
3. `census` finds the kinds of cell in each column, such as whole numbers or dates.
4. `typed` chooses a conversion for each column, with `number_columns` and `date_columns`, and
   applies it. `levels` then reviews the columns that stay text.

`fast_path` does steps 2 to 4 in one pass, for a clean CSV. `cells` and `dates` hold the patterns
that the steps share.
"""
