"""Model files, the readers of their old formats, and exports that need no torch."""
