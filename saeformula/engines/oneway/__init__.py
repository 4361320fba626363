"""The one-way mixed model, of which Fay-Herriot and nested error are two cases. Private."""
