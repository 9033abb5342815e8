import re

import numpy as np
import pytest
from commands import ROOT, output, python
from PIL import Image
from skimage import data

EXAMPLES = ROOT / "examples"
BACKENDS = ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)]


def gain(printed):
    before, after = map(float, re.search(r"PSNR: (\S+) dB before, (\S+) dB after", printed).groups())
    return after - before


def test_the_two_million_pixel_photograph_is_denoised_on_the_fused_path(tmp_path):
    printed = output(EXAMPLES / "denoise.py", cwd=tmp_path)
    assert "numpy, fused kernels" in printed
    assert "1,990,921 variables" in printed
    assert gain(printed) > 15
    with Image.open(tmp_path / "denoised.png") as sheet:
        assert sheet.width == 3 * 1411


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("mode", ["RGBA", "P", "I;16"])
def test_denoising_a_file(tmp_path, backend, mode):
    crop = data.astronaut()[60:108, 180:240]
    picture = (
        Image.fromarray(crop[..., 0].astype("u2") * 257) if mode == "I;16" else Image.fromarray(crop).convert(mode)
    )
    picture.save(tmp_path / "my $photo.png")
    printed = output(EXAMPLES / "denoise.py", "my $photo.png", "--colour", "--backend", backend, cwd=tmp_path)
    assert f"backend: {backend}" in printed
    assert ("(48, 60)" if mode == "I;16" else "(3, 48, 60)") in printed
    assert gain(printed) > 1


def test_a_file_that_is_no_picture(tmp_path):
    (tmp_path / "notes.png").write_text("notes")
    finished = python(EXAMPLES / "denoise.py", "notes.png", cwd=tmp_path)
    assert (finished.returncode, len(finished.stderr.splitlines())) == (1, 1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_deblurring_stays_non_negative(tmp_path, backend):
    Image.fromarray(np.pad(data.astronaut()[90:114, 200:224, 0], 4)).save(tmp_path / "crop.png")
    printed = output(EXAMPLES / "deblur.py", "crop.png", "--backend", backend, cwd=tmp_path)
    assert gain(printed) > 2
    assert "Darkest pixel: 0;" in printed


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_picture_comes_back_from_its_slopes(tmp_path, backend):
    Image.fromarray(data.retina()[::20, ::16]).save(tmp_path / "small.png")
    printed = output(EXAMPLES / "from_slopes.py", "small.png", "--backend", backend, cwd=tmp_path)
    without, with_grid = map(float, re.search(r"PSNR: (\S+) dB without Grid, (\S+) dB with", printed).groups())
    assert f"backend: {backend}" in printed
    assert with_grid > max(35, without + 3)
    assert "Darkest pixel: 0;" in printed


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_maps_are_recovered_in_their_physical_units(tmp_path, backend):
    Image.fromarray(data.camera()[100:130, 200:235]).save(tmp_path / "crop.png")
    printed = output(EXAMPLES / "parameter_maps.py", "crop.png", "--backend", backend, cwd=tmp_path)
    assert f"backend: {backend}" in printed
    signal_error, rate_error = map(float, re.findall(r"RMS error of (\S+)%", printed))
    assert signal_error < 5
    assert rate_error < 10
    assert (tmp_path / "maps.png").exists()


@pytest.mark.parametrize("backend", BACKENDS)
def test_sparse_recovery(tmp_path, backend):
    Image.fromarray(data.camera()[100:196:4, 200:296:4]).save(tmp_path / "crop.png")
    printed = output(EXAMPLES / "sparse_recovery.py", "crop.png", "--backend", backend, cwd=tmp_path)
    assert gain(printed) > 6
    assert float(re.search(r"exactly 0: (\S+)%", printed)[1]) > 10


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_svm_is_scikit_learns(tmp_path, backend):
    printed = output(EXAMPLES / "svm.py", "--points", 20, "--backend", backend, cwd=tmp_path)
    assert float(printed.split()[-1]) < 1e-8
    assert (tmp_path / "svm.png").exists()


def test_the_torch_model_is_scikit_learns():
    assert float(output(EXAMPLES / "torch_classifier.py").split()[-1]) < 1e-5


def pde(ranks, *arguments):
    printed = output(EXAMPLES / "mpi_pde.py", "--side", 20, *arguments, ranks=ranks)
    assert float(printed.split()[-1]) < 1e-6
    return printed


def test_the_split_pde_has_the_energy_of_the_whole():
    whole, split = (float(re.search(r"fun: (\S+)", pde(ranks))[1]) for ranks in (1, 3))
    assert split == pytest.approx(whole, rel=1e-10)


@pytest.mark.gpu
def test_the_pde_picks_its_gpu_by_local_rank(two_gpus):
    assert "Ranks on: cupy, cupy:1" in pde(2, "--backend", "cupy")


def test_a_thousand_hubble_sources_in_one_call(tmp_path):
    printed = output(EXAMPLES / "fit_sources.py", cwd=tmp_path)
    count, converged = (
        int(re.search(rf"([\d,]+) {word}", printed)[1].replace(",", "")) for word in ("problems", "CONV")
    )
    assert converged >= 0.99 * count >= 1000
    assert (tmp_path / "sources.png").exists()


@pytest.mark.parametrize("backend", BACKENDS)
def test_fitting_the_sources_of_a_file(tmp_path, backend):
    lines, columns = np.mgrid[:40, :60]
    stars = sum(200 * np.exp(-((lines - i) ** 2 + (columns - j) ** 2) / 4.5) for i, j in [(10.3, 12), (28, 40.6)])
    Image.fromarray((stars + 10).astype("u1")).save(tmp_path / "stars.png")
    printed = output(EXAMPLES / "fit_sources.py", "stars.png", "--backend", backend, cwd=tmp_path)
    assert f"2 problems of shape (7,) in float64, on {backend}" in printed
    assert float(re.search(r"median width (\S+) pixels", printed)[1]) == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_cantilever_uses_its_volume_to_grow_stiffer(tmp_path, backend):
    rows = 8 if backend == "numpy" else 2
    printed = output(EXAMPLES / "cantilever.py", "--rows", rows, "--backend", backend, cwd=tmp_path)
    before, after, volume = map(float, re.search(r"(\S+) before, (\S+) after; volume: (\S+)%", printed).groups())
    assert f"backend: {backend}" in printed
    assert after < (0.5 if backend == "numpy" else 0.95) * before
    assert volume == pytest.approx(40, abs=0.01)
    assert (tmp_path / "cantilever.png").exists()
