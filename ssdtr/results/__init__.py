"""What a fit reports: inference, tables, plots and the saved form."""
