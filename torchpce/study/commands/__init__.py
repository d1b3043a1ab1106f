"""The commands of the command line, one in each file.

A command's file defines ``HELP``, ``add_arguments(parser)`` and ``run(options)``. ``--help`` imports every one of them,
so they import NumPy, pandas, torch and the rest of the package inside their functions.
"""

#: The commands, which are also the names of their files, in the order of ``--help``.
COMMANDS = (
    "demo",
    "init",
    "run",
    "analyze",
    "design",
    "predict",
    "calibrate",
    "export",
)
