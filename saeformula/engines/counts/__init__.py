"""Models for counts: rates and proportions by area. Private."""
