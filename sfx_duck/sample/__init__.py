"""From a source and options to the rows, populations and draws that a fit uses."""
