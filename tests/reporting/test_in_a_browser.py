import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

from softq_torch.reporting.outputs import write_report

MARKUP = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>&amp;"
CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_pointing_reads_the_values_and_markup_stays_text(tmp_path, write_run):
    folder = MARKUP.replace("/", "")
    for env in "A", "B":
        for seed, score in enumerate([10, 30]):
            settings = {"env.id": env, "seed": seed, "log.group": MARKUP}
            write_run(f"{folder}{env}{seed}", score, settings, warnings=[MARKUP])
    write_report(tmp_path / "runs", path := tmp_path / "report.html")

    with sync_playwright() as driver:
        page, requests, errors = driver.chromium.launch(executable_path=CHROMIUM).new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(path.as_uri())

        def read(figure_number, x):
            figure = page.locator("figure").nth(figure_number)
            panel, size = json.loads(figure.get_attribute("data-panels"))[0], figure.bounding_box()
            (left, _, right, _), (first, last) = panel["box"], panel["range"]
            across = left + (right - left) * (x - first) / (last - first)
            figure.hover(position={"x": across * size["width"], "y": 0.3 * size["height"]})
            assert figure.locator("output").is_visible()
            return figure.locator("output").inner_text().splitlines()

        assert read(0, 0.5)[1] == f"{MARKUP}: 0.5 (0 to 1)"
        assert read(1, 190) == ["Environment steps: 200", f"{MARKUP}: 20 (10 to 30)"]
        assert read(1, 110) == ["Environment steps: 100", f"{MARKUP}: 0 (0 to 0)"]
        page.locator("h1").hover()
        assert page.locator("output:visible").count() == 0
        assert page.locator("#warnings + div td").all_inner_texts()[:2] == [f"{folder}A0", MARKUP]
        assert (page.title(), errors, requests) == ("Runs in runs", [], [path.as_uri()])
