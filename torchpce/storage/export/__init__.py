"""A fit's prediction as a file that needs no torch: one graph of plain arithmetic, and a writer for each language."""
