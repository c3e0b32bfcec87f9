import html.parser
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import sgdkit as sk
from sgdkit.sweeps.reports import sweep_page
from sgdkit.sweeps.reports.axes import Axis
from tests.reports.cases import CASES, HOSTILE, case, sweep

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-headless-shell")
# The report allows no script, so a page of the test's own holds it in frames, and measures it.
INSPECTOR = """<pre></pre><script>
const found = {}, hit = (a, b) =>
  a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;
for (const width of [360, 1200]) {
  const frame = Object.assign(document.createElement("iframe"), {width, src: "report.html"});
  frame.onload = () => {
    const page = frame.contentDocument, faults = [];
    page.querySelectorAll("details").forEach(own => own.open = true);
    if (page.documentElement.scrollWidth > width) faults.push("it is wider than the window");
    for (const chart of page.querySelectorAll("figure > svg")) {
      const texts = [...chart.querySelectorAll("text")], frame = chart.getBoundingClientRect();
      const boxes = texts.map(own => own.getBoundingClientRect());
      boxes.forEach((a, i) => {
        const isCut = a.left < frame.left - 1 || a.right > frame.right + 1;
        if (isCut || boxes.slice(0, i).some(b => hit(a, b))) faults.push(texts[i].textContent);
      });
    }
    found[width] = {faults, strangers: page.querySelectorAll("script, img").length,
                    title: page.querySelector("h1").textContent};
    document.querySelector("pre").textContent = JSON.stringify(found);
  };
  document.body.append(frame);
}</script>"""


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        assert not [pair for pair in attributes if re.match("src|on", pair[0])]
        assert not re.search("nan|inf", dict(attributes).get("d", ""))

    def handle_data(self, data):
        self.text += data + " "


def text_of(result, folder):
    result.report(folder / "report.html")
    return Page((folder / "report.html").read_text()).text


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.compatibility
@pytest.mark.parametrize("name", CASES)
def test_a_loaded_result_gives_the_same_page_and_chromium_lays_it_out(name, tmp_path):
    case(name).save(tmp_path / "saved.npz")
    assert text_of(case(name), tmp_path) == text_of(sk.load(tmp_path / "saved.npz"), tmp_path)
    source = (tmp_path / "report.html").read_text()
    assert len(source) < 500_000 and not re.search(r"https?:|url\(|@import", source)
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed.")
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = "--headless --no-sandbox --disable-gpu --allow-file-access-from-files --dump-dom"
    flags += " --disable-background-networking --disable-component-update --no-first-run"
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "inspector.html").as_uri())
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown)[1]))
    expected = {"faults": [], "strangers": 0, "title": type(case(name)).__name__}
    assert found == {"360": expected, "1200": expected}


def test_a_users_names_stay_text(tmp_path):
    runs = case("hostile")
    runs.report(tmp_path / "new" / "report.html")
    for source in (tmp_path / "new" / "report.html").read_text(), runs._repr_html_():
        page = Page(source)
        assert HOSTILE in page.text and not {"script", "img"} & page.tags
    assert "MAX_STEPS after 90 steps" in Page(runs.best._repr_html_()).text


@pytest.mark.slow
def test_the_advice_fits_the_sweep(tmp_path):
    short = text_of(sweep({"rate": [1e-4, 1e-3, 1e-2]}), tmp_path)
    assert all(own in short for own in ["still falling", "at the edge", "only have been lucky"])
    wild = text_of(sweep({"rate": [1e-4, 0.05, 1e3, 1e4]}, steps=4000, seeds=2), tmp_path)
    assert "50% of the runs diverged. All those with rate above 0.05 did." in wild
    assert not any(own in wild for own in ["still falling", "at the edge", "lucky"])
    assert "Every run diverged" in text_of(case("all diverged"), tmp_path)


def test_the_curve_of_a_grids_budget_is_the_median_of_random_parts():
    rng = np.random.default_rng(0)
    for size in 1, 3, 10, 41:
        best = [rng.permutation(41)[:size].min() for _ in range(2000)]
        assert abs(sweep_page._median_best(41, size) - np.median(best)) <= 1


def test_every_axis_has_a_few_different_ticks_within_it():
    rng = np.random.default_rng(0)
    for _ in range(500):
        low, ratio = 10 ** rng.uniform(-30, 20), 1 + 10 ** rng.uniform(-9, 12)
        for axis in Axis(low, low * ratio, True), Axis(low, low * ratio), Axis(-low, low * ratio):
            ticks = axis.ticks()
            assert 2 <= len(set(ticks.values())) == len(ticks) <= 6, axis
            assert (abs(axis.shares([*ticks]) - 0.5) < 0.5001).all(), axis
            np.testing.assert_allclose(
                [float(t.replace(",", "")) for t in ticks.values()], [*ticks]
            )
