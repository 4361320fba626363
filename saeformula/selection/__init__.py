"""Comparing fits, and choosing among the terms of a formula."""
