"""Area-level models, one to a module. Private: import them from ``saeformula``."""
