"""The network map, drawn from small tables without a study."""

import pandas as pd
import pytest

from qkdjax.report import style
from qkdjax.report.plots.network import MapPanel, network_map


@pytest.mark.filterwarnings("error")
def test_a_link_without_qkd_and_with_no_rate_draws_without_a_warning():
    sites = pd.DataFrame({"node": ["A", "B"], "role": ["centre", "hub"]})
    link = {"from": "A", "to": "B", "length_km": 10.0, "qkd": False, "rate_bps": 0.0, "load_bps": 0.0}
    with style.applied():
        figure = network_map([MapPanel(sites, pd.DataFrame([link]))])
    assert [text.get_text() for text in figure.legends[0].texts] == ["No QKD", "Hub", "Control centre"]
