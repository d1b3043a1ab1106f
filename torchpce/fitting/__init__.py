"""What estimators share: validated runs, several outputs, proposals, calibration, summaries and model files."""
