"""The code in the README and the docs runs, and their links and tables are true."""

import dataclasses
import inspect
import re
import shutil

import pytest
from commands import ROOT, output

import cbbgpu

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def runs():
    for page in PAGES:
        on_cpu = [block for block in blocks(page) if not re.search('"cupy"|import cupy', block)]
        if on_cpu:
            yield pytest.param(on_cpu, id=page.name)
        if any('backend="' in block for block in blocks(page)):
            on_gpu = [block for block in blocks(page) if not re.search("numba|torch|jax", block)]
            on_gpu = [block.replace("10**8", "1000") for block in on_gpu]  # hours of work for the software device
            yield pytest.param(on_gpu, id=f"{page.name} on a GPU", marks=pytest.mark.gpu)


@pytest.mark.parametrize("code", list(runs()))
def test_the_code_runs(code, tmp_path):
    if "torch.compile" in "".join(code) and not shutil.which("g++"):
        pytest.skip("torch.compile needs g++")
    assert "False" not in output(
        "-W", "error", "-W", "ignore::DeprecationWarning:torch.jit._script", "-c", "\n".join(code), cwd=tmp_path
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    names = {*cbbgpu.__all__, *cbbgpu.problems.__all__} - {"__version__", "Status"}
    for function in (
        cbbgpu.minimize,
        cbbgpu.minimize_batch,
        cbbgpu.quadratic,
        cbbgpu.check_gradient,
        cbbgpu.fit,
        cbbgpu.optim.LBFGS,
    ):
        names |= set(inspect.signature(function).parameters)
    for kind in (cbbgpu.ACBB, cbbgpu.CBB, cbbgpu.SPG, cbbgpu.ABBmin, cbbgpu.LBFGS, cbbgpu.Result):
        names |= {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    quoted = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "reference.md").read_text()))
    assert names - set(re.findall(r"\w+", quoted)) == set()
    statuses = (ROOT / "docs" / "statuses.md").read_text()
    assert all(f"| {status.value} `{status.name}`" in statuses for status in cbbgpu.Status)


@pytest.mark.parametrize("package", [cbbgpu, cbbgpu.problems], ids=lambda package: package.__name__)
def test_every_public_name_has_a_docstring(package):
    for name in set(package.__all__) - {"__version__"}:
        text = getattr(package, name).__doc__
        assert text and not text.startswith(f"{name}("), name  # a dataclass makes up its own
