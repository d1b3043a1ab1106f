"""What a person touches: tables, running simulators, plots, the report and the command line."""
