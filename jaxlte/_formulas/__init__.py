"""Formulas and equations as text, parsed into expression graphs."""
