"""Tables of runs: reading them from files as people save them, and writing them."""

from torchpce.study.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
