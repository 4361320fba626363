"""A simulated population of incomes and a survey from it."""

import numpy as np
import pandas as pd

FORMULA = "y ~ x + g | area"
LINE = 14.0


def population(m=8, size=40, seed=0):
    """Return every unit; ``sampled`` marks 1 to 7 in each area but the last."""
    rng = np.random.default_rng(seed)
    area, place = np.divmod(np.arange(m * size), size)
    x, g = rng.normal(size=m * size), rng.integers(3, size=m * size)
    t = 3 + 0.3 * x + 0.1 * g + 0.3 * rng.normal(size=m)[area] + 0.4 * rng.normal(size=m * size)
    return pd.DataFrame(
        {
            "area": [f"{k:03}" for k in area],
            "region": np.where(area % 2, "north", "south"),
            "half": np.where(place % 2, "rural", "urban"),
            "x": x,
            "g": np.array(["a", "b", "c"])[g],
            "y": np.exp(t),
            "w": rng.uniform(1, 5, m * size),
            "persons": rng.integers(1, 5, m * size),
            "sampled": (place <= (area + 3) % 7) & (area < m - 1),
        }
    )


def tables(**options):
    """Return the survey, the census without incomes, and the units outside the sample."""
    everyone = population(**options)
    census = everyone.drop(columns=["y", "w"])
    return everyone[everyone["sampled"]], census, census[~census["sampled"]]
