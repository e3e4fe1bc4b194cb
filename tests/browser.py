"""A headless Chromium that can reach nothing, on a page of a result."""

import io
import shutil
from contextlib import contextmanager

import matplotlib.pyplot as plt
import numpy as np

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
FLAGS = [
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"),
]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        yield browser
        browser.close()


class Map:
    """An open page. ``faults`` are its errors, and the requests that it has tried."""

    def __init__(self, browser, path, size=(900, 500), *, is_framed=False, has_webgl=True):
        self.page, self.faults = (
            browser.new_page(viewport=dict(zip(("width", "height"), size, strict=True))),
            [],
        )
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        self.page.route("**/*", lambda route: self._answer(route, path.as_uri()))
        if not has_webgl:
            self.page.add_init_script("HTMLCanvasElement.prototype.getContext = () => null")
        self.page.goto(path.as_uri())
        self.root = self.page.frame_locator("iframe") if is_framed else self.page
        if has_webgl:
            self.drawn()

    def _answer(self, route, own):
        if route.request.url == own:
            route.continue_()
        else:
            self.faults.append(route.request.url)
            route.abort()

    def __getitem__(self, selector):
        return self.root.locator(selector)

    def drawn(self):
        """Wait for the view to rest; return how rows are drawn, how many, and the labels."""
        self.page.wait_for_timeout(150)
        style, rows, labels = self["body[data-drawn]"].get_attribute("data-drawn").split()
        return style, int(rows), int(labels)

    def picture(self):
        self.drawn()
        return plt.imread(io.BytesIO(self["#map"].screenshot()))[..., :3]

    def pixels(self, color):
        """Return where the map has that colour, as (n, 2) of x and y."""
        return np.argwhere(np.abs(255 * self.picture() - color).max(axis=2) < 25)[:, ::-1]

    def column(self, heading):
        k = self["th"].all_inner_texts().index(heading)
        return self[f"td:nth-child({k + 1})"].all_inner_texts()

    def numbers(self, heading):
        return [float(text.replace(",", "")) for text in self.column(heading)]

    def fly_to(self, line):
        self["tbody tr"].nth(line).click()
        self.page.wait_for_timeout(700)
        return self.drawn()

    def middle(self):
        box = self["#map"].bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def zoom(self, turns):
        self.page.mouse.move(*self.middle())
        for _ in range(turns):
            self.page.mouse.wheel(0, -400)
            self.page.wait_for_timeout(40)
        return self.drawn()

    def drag(self, across):
        x, y = self.middle()
        self.page.mouse.move(x, y)
        self.page.mouse.down()
        self.page.mouse.move(x + across, y, steps=3)
        self.page.mouse.up()

    def point_at(self, x, y):
        """Return the fields of the tip."""
        self.page.mouse.move(x + 1, y)
        self.page.mouse.move(x, y)
        return self.tip()

    def tip(self):
        self.drawn()
        name, *lines = self["#tip:not([hidden])"].inner_text().splitlines()
        return {"name": name} | dict(line.rsplit(": ", 1) for line in lines if ": " in line)
