"""The pages of sensitivity, grid, check and sweep, drawn from one tiny study with awkward names."""

import dataclasses
import html
import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from qkdjax import Study
from qkdjax.core.result import Findings, Result
from qkdjax.core.wording import NAMES
from qkdjax.report import folder, page, style
from qkdjax.report.pages import check as check_page
from qkdjax.report.pages import grid as grid_page
from qkdjax.report.pages import sensitivity as sensitivity_page
from qkdjax.report.pages import sweep as sweep_page
from qkdjax.report.plots import costs, network
from qkdjax.studies.check import check
from qkdjax.studies.sensitivity.experiment import sensitivity

SITES = ["<script>document.title='ran'</script><img src=x>", "$x^$", "=1+1 東京 " + "long" * 20]
RUN = {"solver": "event", "run.seeds": 8, "run.days": 2, "run.warmup_hours": 1}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    file = tmp_path_factory.mktemp("network") / "links.csv"
    pd.DataFrame({"from": SITES[:2], "to": SITES[1:], "length_km": [30, 55]}).to_csv(file, index=False)
    return Study({"network.file": str(file), "disturbances.outages_per_month": 40, **RUN})


@pytest.fixture(scope="module")
def result(study):
    return sensitivity(study)


@pytest.fixture(scope="module")
def drawn(result, tmp_path_factory):
    return page.draw(result, tmp_path_factory.mktemp("run"))


def visible(markup):
    return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", markup, flags=re.S))


def laid_out(module, result):
    """The figures by name and the page's words, once it is known that no lettering collides or is cut off."""
    with style.applied():
        sections = list(module.sections(result))
        figures = {plot.name: plot.figure for section in sections for plot in section.figures}
        for name, figure in figures.items():
            style.settle(figure)
            boxes = lettering(figure)
            for text, box in boxes:
                assert figure.bbox.padded(1).count_contains(box.corners()) == 4, (name, text)
            for (first, a), (second, b) in itertools.combinations(boxes, 2):
                assert not a.padded(-1).overlaps(b.padded(-1)), (name, first, second)
    words = visible(page.render(result, sections, dict.fromkeys(figures, "")))
    assert not re.search(r"\b(nan|inf|None)\b", words)
    return figures, words


def lettering(figure):
    """Each text that is really drawn, with its extent."""
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[id(text)] = text.get_text(), text.get_window_extent(renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    return list(boxes.values())


def test_every_figure_is_saved_as_png_and_as_pdf_with_truetype(drawn):
    names = ["flips", "availability", "map", "trace", "costs", "tornado"]
    assert [path.name for path in drawn] == ["report.html"] + [
        f"{a}.{b}" for a in names for b in ("png", "pdf")
    ]
    assert {path for path in drawn[0].parent.rglob("*") if path.is_file()} == set(drawn)
    for png, pdf in zip(drawn[1::2], drawn[2::2], strict=True):
        assert png.read_bytes().startswith(b"\x89PNG")
        assert b"/FontFile2" in pdf.read_bytes() and b"/Type3" not in pdf.read_bytes()


def test_the_page_leads_with_the_answer_and_ends_with_the_changed_keys(result, drawn):
    words = visible(drawn[0].read_text(encoding="utf-8"))
    summary, further, method = ([words.index(sentence) for sentence in part] for part in Findings.of(result))
    assert len(summary) <= 6 and max(summary) < words.index("Side by side") < min(further)
    assert words.rindex("How it was run") < min(method)
    assert not re.search("solver|seeds|gradient", " ".join(Findings.of(result).summary))
    changed = words[words.index("differ from the defaults") : words.rindex("All ")]
    assert "run.days" in changed and "fiber.alpha" not in changed


def test_the_findings_and_the_comparison_write_each_figure_alike(result):
    frame = sensitivity_page.comparison.section(result).tables[0].frame.set_index("")
    for name, label in NAMES.items():
        (said,) = [sentence for sentence in Findings.of(result).further if sentence.startswith(label + " m")]
        cells = {heading: cell.text for heading, cell in frame[name].items()}
        assert f"is {cells['Lowest critical availability (mean over sites)']}, " in said
        assert f"${cells['Equivalent annual cost ($/year)']} a year" in said
        assert f"${cells['LCoSec ($/SecVal)']}/SecVal" in said
    assert frame["pqc"]["Share of time below b_min"].text == "no buffer"


def test_the_page_explains_the_terms_that_it_uses_and_no_others(drawn):
    terms = set(re.findall("<dt>(.*?)</dt>", drawn[0].read_text(encoding="utf-8")))
    assert {"M1–M5", "SecVal", "CIS", "LCoSec"} <= terms and "Pareto front" not in terms


def test_a_saved_run_gives_the_same_page(result, drawn, tmp_path):
    folder.save(result, tmp_path)
    figures, words = laid_out(sensitivity_page, folder.load(tmp_path))
    assert words == visible(drawn[0].read_text(encoding="utf-8"))
    assert "$x^$" in [text.get_text() for text in figures["map"].axes[0].texts]


def test_the_cost_breakdown_sums_to_the_npv(result):
    parts = costs.present_costs(result.tables["cashflow"], result.config["finance"]["discount_rate"])
    npv = result.tables["metrics"].query("metric == 'npv'").set_index("architecture")["value"]
    np.testing.assert_allclose(parts.sum()[npv.index], npv, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"buffer.b_max": 1e12, "run.start": "full", "pqc.unavailability": 0}, "No site had an outage"),
        ({"fiber.alpha": 0.9, "buffer.b_min": 1e5, "buffer.b_max": 1e6}, "supply covers only 0%"),
    ],
    ids=["no outage", "starved"],
)
def test_extreme_results_draw(study, changes, expected):
    _, words = laid_out(sensitivity_page, sensitivity(study.replace(changes)))
    assert expected in words


def test_one_class_unbounded_intervals_and_no_levers_draw(result):
    sla, levers = result.tables["sla"], result.tables["levers"]
    tables = {
        "sla": sla[sla["class"] == "pmu"].assign(ci_low=0.0, ci_high=1.0, verdict="undecided"),
        "levers": levers[levers["metric"] == "lcosec"].assign(elasticity_low=-np.inf, elasticity_high=np.inf),
    }
    figures, words = laid_out(sensitivity_page, dataclasses.replace(result, tables=result.tables | tables))
    assert "unbounded" in words and "1 undecided" in words
    assert figures["tornado"].axes[0].texts[0].get_text() == "No parameter moves it"


def test_check_shows_margins_and_the_map(study):
    figures, words = laid_out(check_page, check(study))
    assert set(figures) == {"map", "margins"}
    assert "schematic" in words and SITES[0] in words


def legend(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def test_a_passed_check_follows_the_service_and_its_worst_site(result, drawn):
    words = visible(drawn[0].read_text(encoding="utf-8"))
    assert words.index("judged by the mean over sites, so") < words.index("could key 100%")
    assert "Links whose loss would cut sites off" in words and "Links that bind" not in words
    worst = result.tables["sla"].query("architecture == 'qkd' and `class` == 'pmu'").iloc[0]
    assert f"{8760 * (1 - worst['worst_availability']):,.0f} site {worst['worst_node'][:4]}" in words


def test_the_map_marks_links_without_key_and_the_sites_behind_them(study):
    figures, words = laid_out(check_page, check(study.replace({"fiber.alpha": 0.6})))
    assert {"Link that makes no key", "Site without a key path"} <= legend(figures["map"])
    assert re.search(r"Sites without a key path\s+Site\s+Cut off\s+=1\+1 東京 (long)+\s+always", words)
    (crosses,) = [line for line in figures["map"].axes[0].lines if line.get_marker() == "X"]
    assert len(crosses.get_xdata()) == 1


def test_an_overloaded_pairwise_network_leads_the_page_with_its_loads(study):
    pairwise = study.replace({"keys": "pairwise", "sla.scope": "worst", "fiber.alpha": 0.25})
    result = sensitivity(pairwise)
    figures, words = laid_out(sensitivity_page, result)
    links = result.tables["links"]
    assert f"{(links['load_bps'] / links['rate_bps']).max():.0%}" in words
    assert words.index("Links that bind") < words.index("Side by side") < words.index("levers are those")
    assert {"Link that binds", "Load over 100%"} <= legend(figures["key_network"]) & legend(figures["map"])
    assert all(text in words for text in ("End-to-end service", "judged by its worst site", "struck link"))
    assert "The tightest links" in laid_out(check_page, check(pairwise))[1]


def test_two_networks_share_a_map_and_the_sites_asked_for_are_named():
    sites = pd.DataFrame({"node": [f"s{i}" for i in range(20)], "role": "site"})
    links = pd.DataFrame(
        {"from": sites["node"], "to": np.roll(sites["node"], 1), "length_km": 9, "qkd": True}
    )
    panels = [network.MapPanel(sites[:16], links[1:16], "Before"), network.MapPanel(sites, links, "After")]
    with style.applied():
        before, after = network.network_map(panels, named=["s3", "s18"]).axes
    assert [[text.get_text() for text in axes.texts] for axes in (before, after)] == [["s3"], ["s3", "s18"]]
    assert tuple(before.texts[0].xy) == tuple(after.texts[0].xy)


def grid_result(result, axes, **options):
    """A grid in which the study's unavailability grows with each axis."""
    points = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    tables = {}
    for name, source in (("grid", "metrics"), ("grid_gradients", "gradients")):
        rows = result.tables[source].query("metric in ('min_availability', 'lcosec') and `class` == 'all'")
        tables[name] = points.merge(
            rows[rows["parameter"].isin(axes)] if "parameter" in rows else rows, "cross"
        )
    table, figures = tables["grid"], ["value", "ci_low", "ci_high"]
    factor = (table[list(axes)] / points.max()).prod(axis=1) ** 2
    rows = table["metric"] == "min_availability"
    table.loc[rows, figures] = 1 - (1 - table.loc[rows, figures]).mul(factor[rows], axis=0)
    level = float(f"{table[rows & (table['architecture'] == 'hybrid')]['value'].median():.6f}")
    chosen = {
        "metric": "min_availability",
        "architecture": "hybrid",
        "traffic_class": "all",
        "contours": [level],
    }
    facts = {
        "axes": [{"key": key, "unit": "", "scale": "log" if "b_min" in key else "linear"} for key in axes],
        "options": chosen | options,
    }
    return Result("grid", tables, facts=facts)


ALPHA, RESERVE = {"fiber.alpha": [0.3, 0.18, 0.22, 0.26]}, {"buffer.b_min": [1e6, 3e6, 1e7]}


@pytest.mark.parametrize(
    ("axes", "panels", "said"),
    [
        ({"fiber.alpha": [0.2]}, 1, "Held fixed: Fibre attenuation α = 0.2"),
        (RESERVE | {"fiber.alpha": [0.2]}, 1, "95% bands"),
        (ALPHA | RESERVE, 2, "Lines mark SLA levels"),
        (ALPHA | RESERVE | {"buffer.phi": [0.4, 0.6]}, 3, "Fallback share φ = 0.4"),
    ],
    ids=["point", "curves", "heatmap", "multiples"],
)
def test_a_grid_is_drawn_to_suit_its_axes(result, axes, panels, said):
    figures, words = laid_out(grid_page, grid_result(result, axes))
    assert len(figures["grid"].axes) == panels and said in words
    assert ("grid_gradients" in figures) == (len(axes) > 1)
    if "buffer.b_min" in axes:
        first = figures["grid"].axes[0]
        assert (first.get_xscale() if panels == 1 else first.get_yscale()) == "log"


def test_a_grid_whose_metric_is_undefined_everywhere_still_has_a_page(result):
    figures, words = laid_out(grid_page, grid_result(result, ALPHA, metric="cis"))
    assert "grid" not in figures and "No rows" in words


def sweep_result(table, key, values, failed=()):
    jobs = pd.DataFrame({"job": range(len(values)), key: values, "status": "finished", "reason": ""})
    jobs.loc[list(failed), ["status", "reason"]] = ["failed", "<b>out of range</b>"]
    stacked = jobs[jobs["status"] == "finished"][[key, "job"]].merge(table, "cross")
    tables = {"sweep": stacked, "jobs": jobs.assign(folder=jobs["job"].map(str))}
    return Result(
        "sweep", tables, facts={"swept": [key], "experiment": "sensitivity", "sla_levels": [0.9999]}
    )


def test_a_numeric_sweep_is_drawn_as_curves_and_lists_its_failures(result):
    swept = sweep_result(result.tables["metrics"], "fiber.alpha", [0.2, 0.25, 0.3, 9.0], failed=[3])
    swept.tables["jobs"]["key_check"] = ["passed", "passed", "failed", ""]
    figures, words = laid_out(sweep_page, swept)
    assert figures["sweep"].axes[0].get_xlabel() == "Fibre attenuation α (dB/km)"
    assert "fails its check in job 2" in words and "SLA 0.9999" in legend(figures["sweep"])
    assert "1 of 4 jobs did not finish" in words and "<b>out of range</b>" in words


@pytest.mark.parametrize(("table", "label"), [("metrics", "Lowest critical"), ("links", "Length (km)")])
def test_a_sweep_over_names_has_a_row_for_each_job(result, table, label):
    figures, _ = laid_out(sweep_page, sweep_result(result.tables[table], "network.file", SITES))
    axes = figures["sweep"].axes[0]
    assert axes.get_xlabel().startswith(label) and axes.get_yticklabels()[1].get_text() == "$x^$"


def test_a_sweep_in_which_every_job_failed_has_a_page(result):
    figures, words = laid_out(sweep_page, sweep_result(result.tables["metrics"], "qkd", ["a", "b"], [0, 1]))
    assert not figures and "2 of 2 jobs did not finish" in words


PROBE = """<script>addEventListener("load", () => {
  const frame = document.querySelector("iframe").contentWindow, inner = frame.document;
  document.body.textContent = JSON.stringify({
    title: inner.title,
    text: inner.body.innerText,
    scripts: inner.scripts.length,
    images: [...inner.images].map(image => image.naturalWidth),
    addresses: [...inner.querySelectorAll("[src], [href]")].map(
      each => (each.getAttribute("src") ?? each.getAttribute("href")).slice(0, 5)),
    fetched: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    overflow: inner.documentElement.scrollWidth - inner.documentElement.clientWidth,
  });
})</script><iframe width="360" src="report.html"></iframe>"""


def test_the_page_opens_offline_in_a_browser_at_phone_width(drawn, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    shutil.copy(drawn[0], tmp_path)  # without its figures folder
    (tmp_path / "probe.html").write_text(PROBE)
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, (tmp_path / "probe.html").as_uri()]
    output = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", output, re.S)[1]))
    assert seen["title"].endswith("qkdjax") and seen["scripts"] == 0
    assert all(name in seen["text"] for name in SITES)
    assert len(seen["images"]) == 6 and min(seen["images"]) > 1000
    assert all(address.startswith(("#", "data:")) for address in seen["addresses"])
    assert seen["fetched"] == [] and seen["overflow"] == 0
