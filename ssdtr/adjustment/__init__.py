"""Many confounders: scores that are learned from all the patients, and enter a stage as a few columns."""
