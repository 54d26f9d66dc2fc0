"""Formulas to arrays. Text is parsed and interpreted here, and never run as Python."""
