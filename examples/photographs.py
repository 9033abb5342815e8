"""Loading and showing pictures, for the imaging examples."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps
from skimage import color, data, util


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("image", nargs="?", type=Path, help="your own picture, in place of scikit-image's")
    options.add_argument("--backend", default="numpy", help="numpy (the default), cupy, cupy:1 or auto")
    options.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    options.add_argument("--output", "-o", type=Path, default=Path(output), help=f"default: {output}")
    return options


def run(main: Callable[[], Any]) -> None:
    """Exits with one line if `main` fails, or returns a result that is no success."""
    try:
        result = main()
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        sys.exit(f"{Path(sys.argv[0]).name}: {error}")
    sys.exit(0 if result is None or result.success else result.message)


def load(path: Path | None, default: str, colour: bool = False) -> Any:
    """Values from 0 to 1, as (rows, columns), or as (3, rows, columns) in colour."""
    if path is None:
        pixels = getattr(data, default)()
    else:
        with Image.open(path) as file:
            picture = ImageOps.exif_transpose(file)
            deep = picture.mode.startswith(("I", "F"))  # more than 8 bits, which convert() would clip
            pixels = np.asarray(picture if deep or picture.mode == "L" else picture.convert("RGB"))
        if deep:
            pixels = (pixels - float(pixels.min())) / (float(pixels.max()) - float(pixels.min()) or 1)
    pixels = util.img_as_float64(pixels)
    if pixels.ndim == 2:
        return pixels
    return np.moveaxis(pixels, -1, 0) if colour else color.rgb2gray(pixels)


def psnr(image: Any, truth: Any) -> float:
    with np.errstate(divide="ignore"):
        return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def save_side_by_side(path: Path, panels: Sequence[tuple[str, Any]]) -> None:
    rows, columns = panels[0][1].shape[-2:]
    strip = max(14, columns // 20)
    sheet = Image.new("RGB", (len(panels) * columns, rows + strip), "white")
    for index, (title, image) in enumerate(panels):
        pixels = util.img_as_ubyte(np.clip(image, 0, 1))
        sheet.paste(
            Image.fromarray(np.moveaxis(pixels, 0, -1) if image.ndim == 3 else pixels), (index * columns, strip)
        )
        centre = ((index + 0.5) * columns, strip / 2)
        ImageDraw.Draw(sheet).text(centre, title, "black", ImageFont.load_default(0.7 * strip), anchor="mm")
    sheet.save(path)
    print(f"Saved {path}")
