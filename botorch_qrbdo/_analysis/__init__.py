"""Analyses, plots and the report of a result, and FORM."""
