"""Figures, the report and terminal text."""
