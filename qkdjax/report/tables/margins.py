"""The key margin of each pool, from a result of `check`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qkdjax.core.result import Result
from qkdjax.report import keykinds

if TYPE_CHECKING:
    import pandas as pd

RATES = ("supply", "demand", "margin")  # each has a column that ends in `_bps`


def pools(result: Result) -> pd.DataFrame:
    """Return a row for each pool, lowest margin first, with the further column `is_keyless_link`.

    No route uses a link that makes no key. It has no demand either, so its margin alone would look
    sound. Here it does not meet the margin condition.
    """
    keys = keykinds.of(result)
    table = result.tables[keys.pool_table].assign(is_keyless_link=False)
    if keys.follows_routes:
        is_keyless = table["supply_bps"] <= 0
        table["is_keyless_link"] = is_keyless
        table.loc[is_keyless, ["meets_margin", "weakness"]] = [False, "it makes no key"]
    return table
