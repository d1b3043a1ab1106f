"""First drafts of an inputs file: from a table, from the file of another tool, or from a deck."""
