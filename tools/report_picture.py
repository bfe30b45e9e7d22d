"""Draw the README's picture of a report: `python tools/report_picture.py`. It needs Chromium."""

import base64
import io
import runpy
import tempfile
from pathlib import Path

from PIL import Image

import hypnea
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation import simulate

ROOT = Path(__file__).resolve().parents[1]
ROLES = ("spo2", "pulse", "airflow", "thorax", "abdomen")


def main() -> None:
    open_browser = runpy.run_path(str(ROOT / "tests/helpers/browser.py"))["open_browser"]
    night = simulate(3, age_years=6, ahi=8, roles=ROLES)
    result = hypnea.analyze(night.recording, age_years=night.age_years)
    onsets_s = [event.onset for event in result.events if event.kind in RESPIRATORY_KINDS]
    busiest_s = max(onsets_s, key=lambda one: sum(abs(one - other) < 130 for other in onsets_s))
    with tempfile.TemporaryDirectory() as folder, open_browser(Path(folder), 1280, 720) as page:
        report = Path(folder, "night.html")
        result.save(report, heading={"Patient": "A simulated child"})
        page.open(report)
        page.evaluate(f"viewer.show({busiest_s}, 300)")
        bottom = page.evaluate("byId('chart').getBoundingClientRect().bottom + scrollY")
        clip = {"x": 0, "y": 0, "width": 1280, "height": bottom + 4, "scale": 1}
        picture = page.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
    image = Image.open(io.BytesIO(base64.b64decode(picture["data"])))
    # A palette makes the file half the size.
    image.convert("RGB").quantize(256).save(ROOT / "docs/report.png", optimize=True)


if __name__ == "__main__":
    main()
