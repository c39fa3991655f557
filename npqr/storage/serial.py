"""A fit's allowance for serial dependence, in a file."""

from typing import Any

from ..formulas import arguments
from ..inference.serial import Serial


def written_serial(serial: Serial | None) -> dict[str, Any]:
    return {"serial": serial is not None, "maxlags": serial and serial.maxlags}


def read_serial(state: dict[str, Any]) -> Serial | None:
    """Files before version 4 have no ``maxlags``."""
    if not state["serial"]:
        return None
    given = state.get("maxlags")
    return Serial(None if given is None else arguments.lags("maxlags", given))
