"""The docs' commands and code run, their links lead somewhere, and stored formats still open."""

import re
import runpy
import shlex
import shutil

import pytest

import cosim
from support import ROOT, cli, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.filterwarnings("ignore")  # of other people's simulators
@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"sh", "python"} & dict(blocks(page)).keys()], ids=lambda page: page.name
)
def test_examples_run(page):
    shutil.copytree(ROOT / "examples", "examples")
    for language, text in blocks(page):
        if named := re.match(r"[#!] (\w+\.\w+)\n", text):
            write(named[1], text[named.end() :])
        elif language == "python":
            runpy.run_path(str(write("example.py", text)))
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            result = cli(*arguments)
            assert (program, result.exit_code) == ("cosim", 0), f"{line}\n{result.output}"


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text("utf-8"))
                assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


@pytest.mark.parametrize(
    ("page", "script"), [("scenario.md", "make_scenario_page.py"), ("result-reference.md", "make_result_page.py")]
)
def test_a_reference_is_that_of_the_models(page, script):
    made = runpy.run_path(str(ROOT / "docs" / script))["page"]()
    assert (ROOT / "docs" / page).read_text("utf-8") == made, f"run python docs/{script}"


def test_the_api_reference_has_every_public_name():
    documented = re.findall(r"(?m)^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"))
    assert set(cosim.__all__) <= set(documented)


def test_a_run_folder_and_scenario_of_format_1_open_whole():
    shutil.copytree(ROOT / "tests/data/format1", "stored")
    stored = cosim.Run.load("stored")
    assert stored.tables.keys() == {"buses", "nodes", "lines", "phases", "baseline"}
    assert "Net present value" in cosim.rebuild_report("stored").read_text("utf-8")
    assert cosim.simulate("stored/plan.toml")["metrics"]["loss_kwh"] == pytest.approx(stored["metrics"]["loss_kwh"])
    assert cosim.plan("stored/scenario.toml")["objective"]["value"] <= stored["objective"]["value"] * (1 + 1e-5)
