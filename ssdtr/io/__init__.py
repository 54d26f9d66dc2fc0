"""The files of the command line: tables, the analysis file, and what a run writes. Nothing here is public."""
