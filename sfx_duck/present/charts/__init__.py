"""What the analyses' charts share. A chart is built as a Vega-Lite spec, in plain dictionaries."""
