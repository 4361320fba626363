"""The model functions under the import that statsmodels users know: see `api`."""
