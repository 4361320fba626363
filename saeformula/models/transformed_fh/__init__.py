"""The Fay-Herriot model on a transformed scale. Private."""
