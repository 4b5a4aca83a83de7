"""Draw the README's figure, and shrink it and those in `figures/` into the manual's pictures."""

import contextlib
import re
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
FIGURES = DOCS.parent / "figures"

readme = (DOCS.parent / "README.md").read_text("utf-8")
with contextlib.chdir(FIGURES):
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0])

for figure in FIGURES.glob("*.png"):
    picture = Image.open(figure).convert("RGB")
    picture.thumbnail((640, 360))
    picture.quantize(256, dither=Image.Dither.NONE).save(
        DOCS / "images" / figure.name, optimize=True
    )
