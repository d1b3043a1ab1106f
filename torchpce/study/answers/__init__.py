"""What a person asks of a fitted model, and the answers: as text, as JSON and as a spreadsheet."""
