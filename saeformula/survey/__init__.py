"""Design-based estimators, which use no model. Private: import them from ``saeformula``."""
