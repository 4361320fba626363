"""Write land_price.csv, a SIMULATED data set. No row describes a real plot or station.

The parameters are the estimates of Kubokawa, Sugasawa, Ghosh and Chaudhuri (2016) for the
posted land prices along the Keikyu line in 2001, which are not public.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED = 2001
N_STATIONS = 52
INTERCEPT, FAR_SLOPE, TIME_SLOPE, DIST_SLOPE = 5.69, 0.11, -0.63, -0.08
LAMBDA, TAU1, TAU2 = 0.22, 2.93, 0.04


def simulate() -> pd.DataFrame:
    """Draw 1 to 11 plots at each station from the random-dispersion model."""
    rng = np.random.default_rng(SEED)
    plots = np.clip(rng.negative_binomial(3, 0.5, N_STATIONS) + 1, 1, 11)
    plots[[0, 33]] = 1, 11
    station = np.repeat(np.arange(N_STATIONS), plots)
    minutes = np.linspace(15, 85, N_STATIONS) + rng.uniform(-3, 3, N_STATIONS)
    far = rng.choice(
        [80, 100, 150, 200, 300, 400], len(station), p=[0.2, 0.2, 0.2, 0.3, 0.05, 0.05]
    )
    frame = pd.DataFrame(
        {
            "station": [f"S{number + 1:02}" for number in station],
            "FAR": np.log(far),
            "time": np.log(minutes.round())[station],
            "dist": np.log(rng.lognormal(6.5, 0.6, len(station)).round(-1)),
        }
    ).round(4)
    spread = np.sqrt(1 / rng.gamma(TAU1 / 2, 2 / TAU2, N_STATIONS))
    effects = np.sqrt(LAMBDA) * spread * rng.standard_normal(N_STATIONS)
    mean = INTERCEPT + frame[["FAR", "time", "dist"]] @ [FAR_SLOPE, TIME_SLOPE, DIST_SLOPE]
    log_price = mean + effects[station] + spread[station] * rng.standard_normal(len(station))
    frame.insert(1, "price", np.exp(log_price).round(2))
    frame.insert(2, "log_price", np.log(frame["price"]).round(6))
    return frame


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("land_price.csv"), index=False)
