"""The test of stochastic dominance, beside two of PySDTest's on the same samples."""

import contextlib
import io

import numpy as np
from runner import Cell, options, publish, rates, run

import npqr


def power(rng: np.random.Generator, treated: str, order: int) -> dict[str, float]:
    """Two samples of 250, of which the treated's is worse somewhere."""
    import pysdtest

    control, e = rng.standard_normal((2, 250))
    own = {"the same": e, "lower": e - 0.2, "wider": 1.4 * e, "higher, wider": 0.3 + 1.6 * e}
    arm, y = np.arange(500) < 250, np.r_[own[treated], control]
    model = npqr.UnconditionalQTE.from_formula("y ~ 1", {"y": y}, treatment=arm)
    out = {"npqr": model.fit().test_dominance(order=order, reps=199, rng=rng).pvalue <= 0.05}
    np.random.seed(rng.integers(2**32))  # noqa: NPY002 (it draws from the global generator)
    for name in ("test_sd", "test_sd_SR"):
        test = getattr(pysdtest, name)(
            y[arm], control, 50, order, "bootstrap", nboot=99, quiet=True
        )
        with contextlib.redirect_stdout(io.StringIO()):
            test.testing()
        out[f"PySDTest's {name}"] = test.result["p_val"] <= 0.05
    return out


def main() -> None:
    args, laws = options(__doc__), ("the same", "lower", "wider", "higher, wider")
    cells = [Cell(power, {"treated": law, "order": k}, 200) for k in (1, 2) for law in laws]
    publish("dominance", rates(run("dominance", cells, args), ["treated", "order"]), args, 2)


if __name__ == "__main__":
    main()
