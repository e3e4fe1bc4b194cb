"""Run dashboard.ipynb in JupyterLab under a headless Chromium, and photograph it and the dashboard.

    pip install ".[screenshots]"
    python examples/screenshots.py

Chromium must be on PATH. The pictures go to output/screenshots/. Every server listens on loopback,
and the browser can reach nothing else.
"""

import argparse
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import nbformat
from playwright.sync_api import sync_playwright

LOOPBACK = "127.0.0.1"
NOTEBOOK = Path(__file__).with_name("dashboard.ipynb")
CHROMIUM_FLAGS = [
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader"),  # WebGL with no graphics card
    *("--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-proxy-server"),
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
]
LAB_FLAGS = [
    *("--no-browser", f"--ip={LOOPBACK}", "--ServerApp.port_retries=0"),
    *("--LabApp.news_url=None", "--LabApp.extension_manager=readonly"),
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.expose_app_in_browser=True",
]
LAB_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "extensionmanager-extension/plugin": {"enabled": False},
    # Cells out of sight have to be in the page too.
    "notebook-extension/tracker": {"windowingMode": "none"},
}


@contextmanager
def jupyterlab(folder):
    """Serve ``folder`` with none of the user's settings, and yield the notebook's URL."""
    for name, settings in LAB_SETTINGS.items():
        path = folder / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    token = secrets.token_hex()
    environment = os.environ | {
        "DASK_DLSDDR__PROGRESS": "True",  # also for a stage that is over in a moment
        "JUPYTER_TOKEN": token,
        "JUPYTER_CONFIG_DIR": str(folder / "config"),
        "JUPYTER_DATA_DIR": str(folder / "data"),
        "JUPYTERLAB_SETTINGS_DIR": str(folder / "settings"),
        "JUPYTERLAB_WORKSPACES_DIR": str(folder / "workspaces"),
    }
    command = [sys.executable, "-m", "jupyterlab", f"--port={port}", *LAB_FLAGS]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--allow-root")
    log = folder / "lab.log"
    with log.open("w") as file:
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file)
    try:
        while "is running at" not in log.read_text():
            if server.poll() is not None:
                sys.exit(f"JupyterLab did not start:\n{log.read_text()}")
            time.sleep(0.2)
        yield f"http://{LOOPBACK}:{port}/lab/tree/{NOTEBOOK.name}?token={token}"
    finally:
        server.terminate()
        server.wait()


def photograph(browser, url, output):
    context = browser.new_context(viewport={"width": 1400, "height": 1100})
    context.set_default_timeout(300_000)
    requests = []
    context.on("request", lambda request: requests.append(request.url))

    lab = context.new_page()
    lab.goto(url)
    lab.get_by_text(re.compile(r"\| Idle")).wait_for()
    for command in ("application:toggle-left-area", "notebook:run-all-cells"):
        lab.evaluate("command => { jupyterapp.commands.execute(command) }", command)
    link = lab.locator(".jp-OutputArea-output", has_text="Dashboard:").inner_text()
    dashboard = context.new_page()
    dashboard.goto(re.search(r"http://\S+", link)[0])

    def shoot(element, name):
        element.evaluate("element => element.scrollIntoView({block: 'center'})")
        lab.screenshot(path=output / name)

    # The job's last stage, once it is a quarter done.
    bar = lab.locator(".jp-OutputArea-output", has_text=re.compile(r"^map\b"))
    while "done" not in (caption := bar.inner_text()):
        counts = re.search(r"(\d+) of (\d+)", caption.replace(",", ""))
        if counts and 4 * int(counts[1]) >= int(counts[2]):
            break
        lab.wait_for_timeout(200)
    shoot(bar, "progress.png")
    dashboard.screenshot(path=output / "dashboard.png")
    shoot(lab.locator(".jp-OutputArea-output table", has_text="Modes").last, "clusters.png")
    shoot(lab.locator(".jp-RenderedImage img").nth(1), "filaments.png")
    page = lab.locator('iframe[title="dlsddr map"]')
    page.scroll_into_view_if_needed()
    page.content_frame.locator("body[data-drawn]").wait_for()
    shoot(page, "map.png")

    if lab.locator(".jp-OutputArea-output", has_text="Traceback").count():
        sys.exit("A cell of the notebook failed.")
    if outside := [url for url in requests if re.match(rf"https?://(?!{LOOPBACK}:)", url)]:
        sys.exit(f"The pages asked for other hosts: {outside}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output/screenshots"))
    parser.add_argument(
        "--rows", type=int, default=8_000_000, help="raise it if the job ends too soon"
    )
    arguments = parser.parse_args()
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        sys.exit("There is no chromium on PATH: install it first.")

    notebook = nbformat.read(NOTEBOOK, 4)
    cells = {cell.id: cell for cell in notebook.cells}
    cells["rows"].source = f"ROWS = {arguments.rows:_}"
    with tempfile.TemporaryDirectory() as folder:
        nbformat.write(notebook, Path(folder, NOTEBOOK.name))
        with jupyterlab(Path(folder)) as url, sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
            photograph(browser, url, arguments.output)
            browser.close()
    print(f"Screenshots are in {arguments.output}.")


if __name__ == "__main__":
    main()
