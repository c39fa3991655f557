"""How often each claim misses, over worlds drawn at random: one sample from each."""

import numpy as np
import pandas as pd
from claims import CLAIMS
from runner import Cell, options, publish, run
from worlds import TRAITS, World

SHARES = ["missed", "gross", "unbounded", "refused"]


def trial(rng: np.random.Generator, claim: str) -> dict[str, float]:
    """A trait is kept as its place among the choices. A claim may have changed the world's."""
    world = World.draw(rng)
    try:
        found = CLAIMS[claim](world) | {"refused": False}
    except ValueError:
        found = {"refused": True}
    for name, choices in TRAITS.items():
        own = getattr(world, name)
        found[name] = choices.index(own) if own in choices else np.nan
    return found


def by_claim(samples: pd.DataFrame) -> pd.DataFrame:
    claims = samples.groupby("claim", sort=False)
    untied = samples[samples.ties == 0].groupby("claim").missed.mean()
    table = claims[SHARES].mean().assign(width=claims.width.median(), worlds=claims.size())
    table.insert(1, "missed without ties", untied)
    return table.reset_index()


def by_trait(samples: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, choices in TRAITS.items():
        missed = samples.groupby(name).missed.mean()
        worst = choices[int(missed.idxmax())]
        rows.append((name, missed.min(), missed.max(), str(worst)))
    return pd.DataFrame(rows, columns=["trait", "least missed", "most missed", "where"])


def main() -> None:
    args = options(__doc__)
    samples = run("calibration", [Cell(trial, {"claim": name}, 1000) for name in CLAIMS], args)
    samples = samples.reindex(columns=["claim", *SHARES, "width", *TRAITS])
    publish("calibration", by_claim(samples), args)
    publish("calibration-traits", by_trait(samples), args)


if __name__ == "__main__":
    main()
