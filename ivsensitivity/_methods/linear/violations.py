"""Read what a user says about each instrument's direct effect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import suggest


def each_instrument(option: str, value: Any, names: Sequence[str], default: float) -> Array:
    """Return a finite number for each instrument, from one number, a list, or a dict by name."""
    if isinstance(value, Mapping | pd.Series):
        given = dict(value.items())
        for name in given:
            if name not in names:
                raise ValueError(
                    f"{option} names {name!r}, not an instrument. {suggest(name, names)}"
                )
        value = [given.get(name, default) for name in names]
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"{option} must be a number, or one for each instrument as in "
            f"{{{names[0]!r}: 1}}; got {value!r}."
        )
    if values.shape not in ((), (len(names),)):
        raise ValueError(
            f"{option} has {values.size} values for {len(names)} instruments. Give one number, "
            f"or a dict such as {{{names[0]!r}: 1}}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{option} must be finite; got {value!r}.")
    return np.broadcast_to(values.astype(float), len(names))


def direct_box(sign: Any, scale: Any, names: Sequence[str]) -> Array:
    """Return each instrument's least and greatest direct effect, per unit of ``direct``."""
    if isinstance(sign, str):
        raise TypeError(f"direct_sign must be 1 (positive), -1 (negative) or 0, not {sign!r}.")
    signs = each_instrument("direct_sign", sign, names, 0)
    scales = each_instrument("direct_scale", scale, names, 1)
    if not np.isin(signs, (-1, 0, 1)).all():
        raise ValueError(f"direct_sign must be 1, -1, or 0 for an unknown sign; got {sign!r}.")
    if (scales < 0).any():
        raise ValueError(f"direct_scale must be at least 0; got {scale!r}. Use direct_sign.")
    return np.array([-scales * (signs <= 0), scales * (signs >= 0)])
