"""The area-level model with a link between its sampling and linking parts. Private."""
