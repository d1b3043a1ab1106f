"""What estimators share: validated runs, several outputs, comparisons, proposals, summaries and model files."""
