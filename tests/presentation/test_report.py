import hashlib
import shlex
import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import GOAL, TOO_EARLY

import nnreach as nr

HOSTILE = "<script>document.title='run'</script><img src=x> $a_{"


@pytest.fixture
def report(cli, write_problem, tmp_path):
    plant = f'A = [[1, 1], [0, 1]]\nB = [0.5, 1]\nnames = ["{HOSTILE}", "v"]\nunits = ["m", "<b>"]'
    rest = GOAL + TOO_EARLY.replace("early", HOSTILE) + "[disturbance]\nbox = [[0, 0], [-0.001, 0.001]]"
    path = write_problem(rest, plant, f'title = "{HOSTILE}"\nsteps = 5')
    assert cli("verify", path, "--certificate", tmp_path / "my proof.json", "--report", tmp_path / "r.html")[0] == 1
    return tmp_path / "r.html"


def test_digests_and_escaping(report):
    page = report.read_text(encoding="utf-8")
    assert "<script" not in page
    for name in ("p.toml", "net.npz", "my proof.json"):
        assert hashlib.sha256(report.with_name(name).read_bytes()).hexdigest() in page


def test_another_problems_certificate_is_refused(report, write_problem):
    problem = nr.load_problem(write_problem(GOAL))
    with pytest.raises(nr.InputError, match="not a certificate of this problem"):
        problem.write_report(report, problem.verify(), report.with_name("my proof.json"))


def test_without_a_certificate_the_page_says_so(example, cli):
    assert cli("verify", example, "--report", example.with_name("r.html"))[0] == 0
    assert "No certificate was written" in example.with_name("r.html").read_text(encoding="utf-8")


def test_in_a_real_browser(report, cli):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        page, requests = browser.new_page(viewport={"width": 420, "height": 900}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert (page.title(), page.inner_text("h1")) == (f"{HOSTILE}: verification report", HOSTILE)
        assert page.locator("h2").first.inner_text() == "Verdicts"
        assert page.locator("#verdicts .verdict").all_inner_texts() == ["holds", "violated"]
        assert page.locator(".counterexample .failing td").first.inner_text() == "2"
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.pdf().startswith(b"%PDF")
        command = shlex.split(page.inner_text("#command"))
    assert cli(*command[1:])[0] == 0
