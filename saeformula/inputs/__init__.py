"""Formulas, tables and labels in; checked arrays out. Private."""
