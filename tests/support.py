"""Reference files and simulated tables for the tests."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saeformula as sae

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

quiet = pytest.mark.filterwarnings("ignore::saeformula.SAEWarning")


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which may not be redistributed")
    return SHARED / name


def shared_table(name):
    return pd.read_csv(shared_file(f"data/{name}"))


def reference(name):
    path = ROOT / "tests" / "reference" / f"{name}.json"
    path = path if path.exists() else shared_file(f"reference/{name}.json")
    return json.loads(path.read_text(encoding="utf-8"))


def offered(call):
    """Return the methods that ``call`` lists when it refuses one, the default first."""
    try:
        call("no such method")
    except sae.NotAvailableError:
        return []
    except sae.OptionError as error:
        return re.findall(r"'([^']+)'", str(error).split("Use one of")[1])
    raise AssertionError("An unknown method was accepted.")


def area_table(m=30, sigma2_v=0.5, seed=0):
    """Simulate y ~ x | area, with sampling variances D = 1/n and n from 1 to 7."""
    rng = np.random.default_rng(seed)
    n = np.arange(m) % 7 + 1
    x = rng.normal(size=m)
    theta = 10 + x + np.sqrt(sigma2_v) * rng.normal(size=m)
    y = theta + rng.normal(size=m) / np.sqrt(n)
    labels = [f"a{k:03}" for k in range(m)]
    return pd.DataFrame({"area": labels, "x": x, "y": y, "D": 1 / n, "n": n, "theta": theta})


def unit_table(m=20, sigma2_v=0.5, seed=0):
    """Simulate y ~ x + z | area with σe² = 1, 1 to 7 units an area, and z constant in an area."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(m), np.arange(m) % 7 + 1)
    x, z = rng.normal(size=len(area)), rng.normal(size=m)[area]
    y = 10 + x - z + np.sqrt(sigma2_v) * rng.normal(size=m)[area] + rng.normal(size=len(area))
    weights = rng.uniform(1, 5, len(area))
    return pd.DataFrame({"area": [f"a{k:03}" for k in area], "x": x, "z": z, "y": y, "w": weights})
