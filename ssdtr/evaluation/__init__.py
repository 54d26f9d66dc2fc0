"""What regimes are worth: values, cross-validation and comparisons."""
