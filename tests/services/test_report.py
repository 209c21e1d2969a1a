import shutil

import pytest

import labctl as api

NOTE = '<script>document.title = "ran"</script><img src=x onerror=alert(1)> {{ 7 * 7 }} ' + "long" * 60
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    data = tmp_path_factory.mktemp("runs")
    for faults in ([], ["coupling:unlock@5"]):
        with api.open_bench("paper", {"sim.faults": faults}, sim=True, seed=1) as bench:
            api.sweep(bench, -30, 30, 21, data=data, note=NOTE, tags=["<i>"])
    return api.list_runs(data)


@pytest.fixture(scope="module")
def page(runs, tmp_path_factory):
    return api.report(runs, tmp_path_factory.mktemp("out") / "report.html")


def test_the_page_holds_the_verdict_the_faults_and_the_provenance(page, runs):
    text = page.read_text("utf-8")
    for expected in (
        "Comparison",
        "<strong>consistent</strong>",
        "bench: 16 cm",
        "power -17 dBm",
        runs[0].id,
    ):
        assert expected in text
    assert "coupling: is not locked" in text
    assert "<script" not in text


def test_the_noise_budget_of_a_flawless_bench_adds_up(runs):
    from labctl.results.report_section import describe

    blackbody, shot, measured = (float(row[-1].removesuffix(" %")) for row in describe(runs[0]).noise)
    assert blackbody + shot == pytest.approx(measured, rel=0.2)


def test_a_run_without_points_still_gets_its_page(labctl):
    labctl("sweep", "--sim", "--fault", "rail:stall@0.3", exit_code=3)
    [result] = labctl("report", "last", "--json").objects
    text = api.load_run().folder.joinpath("report.html").read_text("utf-8")
    assert result["out"].endswith("report.html")
    assert "No fit" in text
    assert "stall" in text
    assert ".html" in labctl("report", "last", "--out", "report.pdf", exit_code=2).stderr


def test_in_a_browser_it_needs_no_network_and_fits_wide_and_narrow(page):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the extra `services-test`")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        tab, requests = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_page(), []
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]
        assert "SIMULATED" in tab.title()
        assert NOTE in tab.locator(".note").first.inner_text()
        assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
        for width in (1400, 360):
            tab.set_viewport_size({"width": width, "height": 800})
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            assert tab.locator(".simulated").first.is_visible()
