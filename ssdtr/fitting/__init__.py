"""The supervised and the augmented method: they join the cohort, the imputer and the estimating equations."""
