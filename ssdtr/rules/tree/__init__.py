"""Simple rules: a tree of one or two questions for each stage."""
