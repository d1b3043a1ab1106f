"""Checks of the runs against the question: one file for each kind of finding."""
