"""The Box-Cox mixed model."""
