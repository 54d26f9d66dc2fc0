"""From the user's table to a checked cohort, and from there to blocks of completed rows."""
