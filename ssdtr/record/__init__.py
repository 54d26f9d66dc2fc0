"""What a fit knows without its patients: its record, its summary and its saved form."""
