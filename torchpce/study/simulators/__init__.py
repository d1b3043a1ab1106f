"""Running a simulator: over a design, with a journal, and in turns with a fit."""
