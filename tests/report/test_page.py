"""The saved page, in headless Chromium."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from report.made_up import made_up_result

from physgl_torch import estimate, read_feeder
from physgl_torch.study.simulate import Simulation, simulate

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
MARKUP = "</script><i class=x>\"'&amp;{{7*7}}$$é@{y}"
MAPS = ["correction-map", "determined-map"]
# For each figure, the number of pixels with a hue: axes, grids and text are grey.
COLOURED = """() => Object.fromEntries(Bokeh.index.roots.filter((view) => view.frame).map((view) => {
  const {x, y, width, height} = view.frame.bbox;
  const {data} = view.canvas_view.primary.ctx.getImageData(x, y, width, height);
  let count = 0;
  for (let k = 0; k < data.length; k += 4) count += Math.abs(data[k] - data[k + 2]) > 60;
  return [view.el.parentElement.id, count];
}))"""
ON_SCREEN = """([x, y]) => {
  const view = Bokeh.index.roots.find((view) => view.el.parentElement?.id === "correction-map");
  view.el.scrollIntoView();
  const {left, top} = view.el.getBoundingClientRect();
  return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)];
}"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """Save a result and open its report, which must load with no error and no request for anything else."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS.split())
        context, faults = browser.new_context(offline=True), []

        def visit(result):
            folder = tmp_path_factory.mktemp("run")
            result.save(folder)
            page, address = context.new_page(), (folder / "report.html").as_uri()
            page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
            page.on("pageerror", faults.append)
            page.on("request", lambda sent: sent.url.startswith((address, "data:")) or faults.append(sent.url))
            page.goto(address)
            page.wait_for_selector("body[data-drawn]")
            assert not faults
            return page

        yield visit
        browser.close()
        assert not faults


@pytest.fixture(scope="module")
def result():
    """Its first line, all its meters and a warning have markup for names."""
    made = made_up_result(read_feeder("paper37"))
    return replace(
        made,
        lines=made.lines.replace(made.feeder.line_names[0], MARKUP),
        meters=made.meters.assign(meter=MARKUP),
        samples=made.samples.assign(meter=MARKUP),
        summary=made.summary | {"warnings": [MARKUP], "config": {"data": {"source": MARKUP + "\udcff"}}},
    )


@pytest.fixture(scope="module")
def page(visit, result):
    return visit(result)


def column(page, table, number):
    return page.locator(f"#{table} > div > table > tbody > tr:not(.entries) > td:nth-child({number})").all_inner_texts()


def test_the_questions_come_in_order_and_every_figure_is_drawn(page):
    words = ["better", "lines", "meters", "not determine", "run"]
    assert all(word in heading for word, heading in zip(words, page.locator("h2").all_inner_texts(), strict=True))
    assert "0.333 % → 0.0833 %" in page.inner_text("nav")
    coloured = page.evaluate(COLOURED)
    assert coloured.keys() == {"before-plot", "after-plot", "error-plot", "training-plot", *MAPS}
    assert min(coloured.values()) > 300


def test_the_line_table_sorts_all_its_rows_and_shows_a_page_of_them(page, result):
    by_change = result.lines.sort_values("change_percent")["line"].unique().tolist()
    heading = page.get_by_role("button", name="Change")
    heading.click()
    assert column(page, "line-table", 1) == by_change[::-1][:15]
    heading.click()
    page.locator("#line-table").get_by_role("button", name="Next").click()
    assert column(page, "line-table", 1) == by_change[15:]


def test_a_line_is_found_by_name_and_opens_to_its_intervals(page, result):
    page.locator("#line-table input").fill("<I CLASS")
    assert column(page, "line-table", 1) == [MARKUP]
    page.get_by_role("button", name=MARKUP).click()
    cells = page.locator(".entries tbody td:nth-child(3)").all_inner_texts()
    own = result.lines[result.lines["line"] == MARKUP]
    shown = np.array([cell.split(" ± ") for cell in cells], float)
    assert shown[:, 0] == pytest.approx(own["r_ohm"].to_numpy(), rel=0.01)
    assert shown[:, 1] == pytest.approx(1.96 * own["r_std_ohm"].to_numpy(), rel=0.06)


def test_a_line_on_the_map_shows_its_details_and_leads_to_its_row(page, result):
    buses = json.loads(page.text_content("#data"))["buses"]
    ends = result.feeder.node_bus[result.feeder.lines[0].nodes[:, 0]]
    page.locator("#line-table input").fill("no such line")
    middle = page.evaluate(ON_SCREEN, [np.take(buses[axis], ends).mean() for axis in "xy"])
    page.mouse.move(*middle)
    expect(page.locator(".bk-Tooltip b")).to_have_text(f"{MARKUP}: {result.lines['change_percent'][0]:+.1f} %")
    page.mouse.click(*middle)
    expect(page.locator("tr:has(+ .entries) button")).to_have_text(MARKUP)


def test_paper_gets_the_rows_of_all_pages(page):
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert len(column(page, "line-table", 1)) == 21


def test_names_stay_text(page):
    assert page.locator("#warnings li").all_inner_texts() == [MARKUP]
    assert column(page, "visit-table", 1) == [MARKUP] * 3
    assert MARKUP in column(page, "group-table", 1)[0]
    assert MARKUP in page.inner_text("#run")
    assert page.locator("i.x").count() == 0


def test_a_meter_to_visit_comes_with_what_to_check(page):
    assert column(page, "visit-table", 4) == ["Wrong phase", "Stuck", "No readings"]
    assert "phase b" in column(page, "visit-table", 5)[0]


def test_a_run_with_no_voltages_keeps_the_records_and_claims_nothing(visit):
    case = simulate(read_feeder("paper13"), Simulation(steps=8))
    bus_xy = np.random.default_rng(0).uniform(size=case.feeder.bus_xy.shape)
    bus_xy[:2] = np.nan
    feeder = replace(case.feeder, bus_xy=bus_xy)
    page = visit(estimate(feeder, replace(case.readings, v_volt=case.readings.v_volt * np.nan)))
    text = page.inner_text("body")
    for words in ("Records kept", "Too little data", "no tested voltages", "no training curve", "no coordinates (2)"):
        assert words in text
    assert not {"NaN", "nan", "null", "None", "undefined"} & set(text.split())
    assert list(page.evaluate(COLOURED)) == MAPS
    assert column(page, "line-table", 2) == ["Undetermined"] * 6
