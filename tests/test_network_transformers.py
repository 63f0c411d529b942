"""Transformers as links of zero length, and the buses at a transformer merged into one site."""

import pytest
from cases import script

from qkdjax import Study
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.estimation.screen import Screen
from qkdjax.network.graph import Link, Site
from qkdjax.readers.logs.event_log import read_disturbances
from qkdjax.readers.options import NetworkOptions

# Two substations, a and b, joined at two voltages; c beyond them; and d, which has only a transformer.
FOLDER = {
    "buses": "name,control\na,PQ\nb,PQ\nc,PQ\na220,PQ\na110,PQ\nb220,Slack\nd,PQ\nd220,PQ\n",
    "lines": "bus0,bus1,length,lease_km_year\na,b,30,\na220,b220,20,0\nb220,c,10,\na,a110,1,\n",
    "transformers": "bus0,bus1,active\na220,a,1\na220,a110,1\nb,b220,1\nd,d220,1\nc,a,0\n",
}
CASE = """
mpc.bus = [1 1 0 0 0 0 1 1 0 138; 2 1 0 0 0 0 1 1 0 138; 3 3 0 0 0 0 1 1 0 230; 4 1 0 0 0 0 1 1 0 230];
mpc.branch = [1 2 0 1 0 0 0 0 0 0 1; 3 2 0 1 0 0 0 0 0 0 1; 3 4 0 1 0 0 0 0 0 0 1];"""


@pytest.fixture
def merged(tmp_path):
    for name, text in FOLDER.items():
        (tmp_path / f"{name}.csv").write_text(text)

    def merged(**keys):
        return update(NetworkOptions(), {"file": tmp_path, "transformers": "merge"} | keys, "network").load()

    return merged


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.m").write_text(CASE)
    return str(tmp_path / "case.m")


def test_buses_at_transformers_become_one_site(merged):
    network = merged()
    assert network.sites == (Site("a", traffic=3), Site("b", "centre", 2), Site("c"))
    assert network.links == (Link("a", "b", 30), Link("a", "b", 20, lease_km_year=0), Link("b", "c", 10))
    notes = " ".join(network.notes)
    for words in ("7 buses at transformers into 3 sites", "1 link (a–a110) within", "1 merged site (d)"):
        assert words in notes
    assert merged(parallel="merge").links == network.links[1:]


def test_a_site_table_describes_the_buses(merged, case, tmp_path):
    table = tmp_path / "sites.csv"
    table.write_text(
        "bus,role,traffic,traffic_sv,b_max,x,y\n1,,,,,0,0\n2,hub,2,,7,,\n3,,4,0,9,3,4\n4,,,,,3,6\n"
    )
    network = merged(file=case, sites_file=table, coordinates="km", detour=1)
    assert network.sites[1] == Site("2", "centre", 6, (("sv", 2),), b_max=9, x=3, y=4)
    assert network.links == (Link("1", "2", 5), Link("2", "4", 2))


def test_keys_and_logs_may_name_a_merged_bus(merged, tmp_path):
    network = merged(centre="a110")
    assert [site.name for site in network.sites if site.role == "centre"] == ["a"]
    options = update(NetworkOptions(), {"trusted": [["b220", "c", 1]]}, "network")
    assert options.with_trusted(network, alpha=0, fixed_loss_db=0, max_loss_db=0).sites[-1].name == "b-c.T1"
    events, _ = read_disturbances(script(tmp_path, "cut,B220,c,0,9,", "cut,a220,b220,20,9,"), network)
    assert [event.link for event in events] == [2, 0, 1]
    with pytest.raises(InputError, match="row 2: a and a220 are one site"):
        read_disturbances(script(tmp_path, "cut,a,a220,0,9,"), network)


def test_nothing_to_merge_and_nothing_left(merged, tmp_path):
    assert any("found no transformer" in note for note in merged(file=tmp_path / "lines.csv").notes)
    (tmp_path / "lines.csv").unlink()
    with pytest.raises(InputError, match="no link left between merged sites"):
        merged()


def test_a_warning_prices_the_transformers(case):
    """With no discounting, growth or replacement, each cost is a plain sum over ten years."""
    free = (
        "kms_site",
        "storage_mbit",
        "energy_kwh",
        "channel_km_year",
        "staff_site_year",
        "compliance_site_year",
    )
    study = Study(
        {
            "network": {"file": case, "default_length_km": 20},
            "prices": dict.fromkeys(free, 0)
            | {"qkd_link": 1e5, "pqc_site": 1e4, "staff_link_year": 2000, "lease_km_year": 300},
            "finance": {"years": 10, "life_years": 10, "maintenance": 0.1, "spares": 0},
            "finance.discount_rate": 0,
            "finance.lease_growth": 0,
        }
    )
    device_pair = 1e5 * (1 + 10 * 0.1) + 10 * 2000
    share = device_pair / (3 * device_pair + 4 * 1e4 * (1 + 10 * 0.1) + 10 * 40 * 300)
    (warning,) = [warning for warning in Screen(study).warnings() if "network.transformers=merge" in warning]
    assert f"1 zero-length QKD link across transformers are {share:.1%} of Hybrid's cost" in warning
    assert not any(
        "transformer" in said for said in Screen(study.replace({"network.transformers": "merge"})).warnings()
    )
